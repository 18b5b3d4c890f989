"""Price files."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from evcs_torch.data._options import ReadOptions
from evcs_torch.data._reading._zones import zone_with_offsets
from evcs_torch.data._tables import Prices


def local_times(text: pd.Series) -> pd.DatetimeIndex:
    utc = pd.DatetimeIndex(pd.to_datetime(text, utc=True, format="ISO8601"))
    wall = pd.DatetimeIndex(pd.to_datetime(text.str[:19], format="ISO8601"))
    east = ((wall - utc.tz_localize(None)) / pd.Timedelta(minutes=1)).to_numpy().round()
    return utc.tz_convert(zone_with_offsets(utc.tz_localize(None), east) or "UTC")


def read_prices(paths: Sequence[str | Path], options: ReadOptions) -> Prices:
    table = pd.concat(map(pd.read_csv, paths))
    return Prices(pd.Series(table["price"].to_numpy(float), local_times(table["time"])))
