"""The sites of a study. It has more than one if an axis changes the station or its days."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch._progress import print_notes
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._station import SITE_TABLES, Days, Station, split_days
from evcs_torch.runs._run import data_hashes
from evcs_torch.study._compare._axes import Variant
from evcs_torch.study._compare._cells import Cell, by_site


@dataclass(frozen=True)
class StudySite:
    """What all of a site's jobs need, worked out once. With it, a worker reads no data file."""

    station: Station
    days: Days
    test: Timeline
    data_sha256: dict[str, tuple[str, ...]]

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for part in self.days if part for note in part.notes))

    @property
    def generated(self) -> bool:
        return self.test.generated or self.days.train.generated

    @cached_property
    def test_dates(self) -> pd.DatetimeIndex:
        return dates_of(self.test)


Sites = dict[Variant, StudySite]


def dates_of(timeline: Timeline) -> pd.DatetimeIndex:
    return timeline.times[timeline.day_start[:-1][timeline.used]]


def study_site(settings: Station, days: Days) -> StudySite:
    if days.test is None or not len(days.test.stays.id):
        raise InputError(
            "There are no test days with a stay to evaluate on. Give --test-sessions and "
            "--test-prices, or raise split.test_share."
        )
    station = Station(**settings.model_dump(include=set(SITE_TABLES)))
    return StudySite(station, days, days.test, data_hashes(settings.data))


def read_sites(cells: Sequence[Cell], progress: bool) -> Sites:
    """Each note is shown once, with the first site that has it."""
    sites, shown = Sites(), set[str]()
    for variant, (first, *_) in by_site(cells).items():
        where = f"With {variant.label}: " if variant.choices else ""
        try:
            sites[variant] = site = study_site(first.settings, split_days(first.settings))
        except InputError as error:
            raise InputError(f"{where}{error}") from error.__cause__
        print_notes([where + note for note in site.notes if note not in shown], progress)
        shown.update(site.notes)
    return sites
