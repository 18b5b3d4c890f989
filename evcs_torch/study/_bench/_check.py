"""Before a backend is timed, its results are compared with the CPU kernel's."""

import torch

from evcs_torch._errors import InputError
from evcs_torch.envs._batch import Batch
from evcs_torch.envs._kernel_check import steps_alike

_SLOTS = 120  # a day, and into the next episode


def check_against_the_cpu(batch: Batch, what: str) -> None:
    """The integers must be equal and the floats close, at every station in every slot."""
    arguments = batch.timeline, batch.task, batch.scaling, batch.num_envs
    kernel = Batch(*arguments, torch.device("cpu"), "fused")
    if not steps_alike(kernel, batch, _SLOTS):
        raise InputError(
            f"The backend '{batch.backend}' on {batch.device} gives other results than the CPU "
            f"for {what}, so nothing was timed. Please report it, with the output of `python -m "
            "torch.utils.collect_env`."
        )
