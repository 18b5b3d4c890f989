"""Which unit holds where, when files differ or a flag differs from a file."""

import numpy as np
import pandas as pd

from evcs_torch.reading._notes import Caution, warning
from evcs_torch.reading.tables._sheet import Sheet

_FEWEST_VALUES = 5
_OTHER_SCALE = 200  # units differ by a thousand, and days or sites by far less


def flag_overrides(sheet: Sheet, stated: str, flag: str, notes: list[str]) -> bool:
    """Whether `flag` replaces the unit that a sheet states. Beside other files, it is for them."""
    if sheet.alone:
        notes.append(warning(f"{sheet.name} says {stated}, but {flag} was applied."))
    else:
        notes.append(Caution(f"{sheet.name} says {stated}, so {flag} was not applied there."))
    return sheet.alone


def level(values: np.ndarray) -> float:
    """A usual size of the values, which zeros, signs and spikes do not move."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.quantile(sizes, 0.75)) if len(sizes) else np.nan


def files_off_scale(sheet: Sheet, values: np.ndarray, usual: tuple[float, float]) -> np.ndarray:
    """The files whose values are far outside `usual`, beside files whose values are within it."""
    sizes = pd.Series(np.abs(values)).where(values != 0).groupby(sheet.source)
    levels = sizes.quantile(0.75)[sizes.count() >= _FEWEST_VALUES]
    fits = levels.between(*usual)
    ratio = levels / levels[fits].median()
    return levels.index[~fits & ((ratio > _OTHER_SCALE) | (ratio < 1 / _OTHER_SCALE))].to_numpy()
