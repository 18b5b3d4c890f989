"""Arrival counts."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from evcs_torch.data._options import ReadOptions


def read_counts(paths: Sequence[str | Path], options: ReadOptions) -> pd.DataFrame:
    return pd.concat([pd.read_csv(path, index_col=0, parse_dates=True) for path in paths])
