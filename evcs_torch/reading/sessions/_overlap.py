"""Stays that several exports hold, though rounded in other ways or under other columns."""

import numpy as np
import pandas as pd

from evcs_torch.reading._calendar import MINUTE_US
from evcs_torch.reading._notes import Caution
from evcs_torch.reading._tidy import OPTIONAL_COLUMNS

_SAME_SECONDS = 59.999  # one export may leave the seconds out
_SAME_KWH = 0.0501  # or round to one decimal
# Exports of one log share most stays of their common period. Logs of two places share few.
_SHARE_IN_COMMON = 0.8
_FEWEST_WITH_OTHER_IDS = 3
_IDENTITY = ["id", "arrival", "departure", "energy_kwh", "max_kw", "place"]


def repeats(rows: pd.DataFrame, within: str) -> pd.Series:
    """Rows that equal an earlier one of their `file` or `layout`, unless twins are expected."""
    return rows.duplicated([*_IDENTITY, within]) & ~rows["has_twins"]


def merge_overlap(rows: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Each stay once: as the file with the finest times has it, and filled from the others."""
    if rows["file"].nunique() == 1:
        return rows
    stays = _finest_first(rows[~repeats(rows, "layout")])
    kept, copies = _same_stays(stays)
    for name in ("max_kw", *OPTIONAL_COLUMNS):
        others = pd.Series(stays[name].to_numpy()[copies], stays.index[kept])
        stays[name] = stays[name].fillna(others.groupby(level=0).first())
    stays = stays.drop(stays.index[np.unique(copies)]).sort_index()
    if merged := len(rows) - len(stays):
        notes.append(Caution(f"Merged {merged:,} stays that another file also has."))
    return stays


def merge_same_outlet(rows: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Stays at one outlet that agree to the second and the Wh are one, whatever their ids."""
    times = {name: rows[name].dt.floor("s") for name in ("arrival", "departure")}
    stays = rows[["outlet"]].assign(**times, energy_kwh=rows["energy_kwh"].round(3))
    copies = stays.duplicated() & rows["outlet"].notna()
    if copies.any():
        text = "stays that agree with another at the same charger, to the second and the Wh"
        notes.append(Caution(f"Dropped {copies.sum():,} {text}."))
    return rows[~copies]


def _finest_first(rows: pd.DataFrame) -> pd.DataFrame:
    has_seconds = (rows["arrival"].dt.second > 0).groupby(rows["file"]).transform("any")
    return rows.iloc[np.argsort(~has_seconds.to_numpy(), kind="stable")].copy()


def _same_stays(stays: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The positions of both rows of each pair that is one stay, the earlier first."""
    first, second = _alike(stays).T
    one, other = (stays.iloc[side].reset_index(drop=True) for side in (first, second))
    other_place = (one["layout"] == other["layout"]) & (one["place"] != other["place"])
    possible = (one["file"] != other["file"]) & ~other_place
    have_ids = (one["id"] != "") & (other["id"] != "")
    same_id = have_ids & (one["id"] == other["id"])
    files = pd.DataFrame({"one": one["file"], "other": other["file"]})
    matches = possible.groupby([files["one"], files["other"]]).transform("sum")
    most_match = matches >= _SHARE_IN_COMMON * _stays_in_common_period(stays, files)
    enough = ~have_ids | (matches >= _FEWEST_WITH_OTHER_IDS)
    same = (possible & (same_id | (most_match & enough))).to_numpy(bool)
    return first[same], second[same]


def _alike(stays: pd.DataFrame) -> np.ndarray:
    """(pairs, 2) positions. The nth of a file's twins pairs only with the nth of another's."""
    from scipy.spatial import KDTree

    times_us = stays[["arrival", "departure"]].to_numpy("datetime64[us]").astype(np.int64)
    kwh = stays["energy_kwh"].to_numpy()
    coarse = [stays["file"].to_numpy(), *(times_us // MINUTE_US).T, kwh.round(1)]
    twin = stays.groupby(coarse).cumcount().to_numpy()
    points = np.column_stack([times_us / 1e6 / _SAME_SECONDS, kwh / _SAME_KWH, 2 * twin])
    return KDTree(points, balanced_tree=False).query_pairs(1, p=np.inf, output_type="ndarray")


def _stays_in_common_period(stays: pd.DataFrame, files: pd.DataFrame) -> np.ndarray:
    """For each pair of files, the stays of the one with fewer in the period that both cover."""
    arrivals = {file: np.sort(times) for file, times in stays.groupby("file")["arrival"]}
    margin = np.timedelta64(1, "m")

    def count(pair: tuple[int, int]) -> int:
        both = [arrivals[file] for file in pair]
        period = [max(own[0] for own in both) - margin, min(own[-1] for own in both) + margin]
        return min(int(np.diff(np.searchsorted(own, period))[0]) for own in both)

    which, pairs = pd.MultiIndex.from_frame(files).factorize()
    return np.array(list(map(count, pairs)), int)[which]
