"""Made-up stays and prices, and fitting them to real ones."""

from evcs_torch.data._generator._settings import GeneratorSettings

__all__ = ["GeneratorSettings"]
