"""Charging logs."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from evcs_torch.data._options import ReadOptions
from evcs_torch.data._reading._prices import local_times
from evcs_torch.data._tables import Sessions


def read_sessions(paths: Sequence[str | Path], options: ReadOptions) -> Sessions:
    table = pd.concat([pd.read_csv(path, dtype={"id": str}) for path in paths], ignore_index=True)
    table["arrival"] = local_times(table["arrival"])
    table["departure"] = local_times(table["departure"]).tz_convert(table["arrival"].dt.tz)
    table["id"] = table.get("id", table.index.astype(str))
    table["max_kw"] = table.get("max_kw", float("nan"))
    return Sessions(table.sort_values("arrival", kind="stable", ignore_index=True))
