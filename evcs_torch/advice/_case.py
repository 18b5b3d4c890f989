"""The site to advise on: its days, what it knows of drivers, and what a missing kWh costs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from evcs_torch._errors import InputError
from evcs_torch.advice._carbon import Carbon, carbon_of
from evcs_torch.advice._planned import Planned
from evcs_torch.advice._questions import Questions
from evcs_torch.advice._tariffs import with_likely_tiers
from evcs_torch.baselines._bill import bill
from evcs_torch.baselines._optimum import immediate_schedule
from evcs_torch.baselines._promise import AIM_SHARE
from evcs_torch.data._timeline import Timeline
from evcs_torch.envs._station import Days, Split, read_days, split_timeline, usable_days
from evcs_torch.reading._notes import in_order
from evcs_torch.reading.prices._carbon import read_intensity
from evcs_torch.runs._run import data_hashes
from evcs_torch.runs._settings import Settings

Drivers = Literal["unknown", "stated", "exact"]
KNOWLEDGE: tuple[Drivers, ...] = ("unknown", "stated", "exact")
_TEST_SHARE, _MOST_TEST_DAYS = 0.5, 365
_VALIDATION_SHARE, _MOST_VALIDATION_DAYS = 0.25, 92
_LEAST_PART_DAYS = 14  # a part is moved to the start of a month only if so many days are left
_SHORTFALL_TIMES_COST = 2
_USUAL_SHORT_LIMIT = 0.02
NO_QUESTIONS = Questions()


@dataclass(frozen=True)
class Case:
    settings: Settings  # the learner's, with `drivers`, the penalty and the split settled
    days: Mapping[Drivers, Days]  # they differ in `site.drivers`, and in any generated statements
    data_sha256: dict[str, tuple[str, ...]]
    has_statements: bool  # in the log itself, though perhaps for only a few of its stays
    assumed: tuple[str, ...]  # what was settled here, for the page
    questions: Questions = NO_QUESTIONS
    carbon: Carbon | None = None
    planned: Planned | None = None

    @property
    def has_log(self) -> bool:
        return self.settings.data.has("sessions")

    @property
    def drivers(self) -> Drivers:
        return self.settings.site.drivers

    @property
    def test(self) -> Timeline:
        test = self.days[self.drivers].test
        assert test is not None
        return test

    @property
    def names_drivers(self) -> bool:
        return self.days[self.drivers].train.log is not None

    @property
    def short_limit(self) -> float:
        """The share of drivers who may leave over a tenth short."""
        return self.settings.site.max_short_share or _USUAL_SHORT_LIMIT

    @property
    def short_aim(self) -> float:
        """The target share on the validation days. It is lower, so that other days comply too."""
        return AIM_SHARE * self.short_limit

    @property
    def notes(self) -> tuple[str, ...]:
        return in_order(note for part in self.days[self.drivers] if part for note in part.notes)

    @property
    def shortfall_per_kwh(self) -> float:
        """What a saving is charged for each kWh that a driver does not get."""
        return self.settings.site.unmet_penalty_per_kwh or 0.0


def with_site(holder: Any, **changes: Any) -> Any:
    """Settings, a timeline or all the `Days`, at a site that differs so."""
    if isinstance(holder, Days):
        return Days._make(part and with_site(part, **changes) for part in holder)
    if isinstance(holder, Timeline):
        return holder.at_site(**changes)
    return holder.model_copy(update={"site": holder.site.model_copy(update=changes)})


def read_case(
    settings: Settings, drivers_were_asked_for: bool, questions: Questions = NO_QUESTIONS
) -> Case:
    names_drivers = "drivers" in settings.site.model_fields_set
    whole, test = read_days(with_site(settings, drivers="exact"))  # which generates no statements
    split = _split(settings.split, whole, test is not None)
    plain = split_timeline(whole, test, split)
    _require_stays(plain)
    stays = sum(len(part.stays.id) for part in plain if part)
    statements = sum(count_statements(part) for part in plain if part)
    has_statements = any(part.stays.stated_slots is not None for part in plain if part)
    days = dict.fromkeys(KNOWLEDGE, plain)
    if not has_statements:
        days["stated"] = split_timeline(*read_days(with_site(settings, drivers="stated")), split)

    drivers, assumed = settings.site.drivers, []
    has_log = settings.data.has("sessions")
    lacks_them = drivers == "stated" and has_log and not has_statements
    if not names_drivers or (lacks_them and not drivers_were_asked_for):
        drivers = "stated" if has_statements else "unknown"
        known = (
            f"Drivers said what they planned in {statements:,} of {stays:,} stays, so the site is "
            "taken to know that and no more."
            if has_statements
            else "The log holds no statements by drivers, so the site is taken to know nothing of "
            "their plans."
            if has_log
            else "The site is taken to know nothing of drivers' plans."
        )
        assumed.append(f"{known} --drivers changes that.")
    penalty = settings.site.unmet_penalty_per_kwh
    if penalty is None:
        penalty = _usual_shortfall_per_kwh(plain.train)
        assumed.append(
            f"A kWh that a driver does not get is counted at {penalty:g}: about twice what a kWh "
            "costs now. --set unmet_penalty_per_kwh=… changes that."
        )
    charging_kw = bill(plain.train, immediate_schedule(plain.train)).power_kw
    terms = with_likely_tiers(plain.train, charging_kw) | {"unmet_penalty_per_kwh": penalty}
    carbon = None
    if questions.carbon and plain.test:
        series, notes = read_intensity(questions.carbon, settings.data, questions.carbon_column)
        carbon = carbon_of(series, plain.test, questions.carbon_price)
        assumed += notes
    return Case(
        with_site(settings, drivers=drivers, **terms).model_copy(update={"split": split}),
        {key: with_site(days[key], drivers=key, **terms) for key in days},
        data_hashes(settings.data),
        has_statements,
        tuple(assumed),
        questions,
        carbon,
    )


def count_statements(part: Timeline) -> int:
    """The stays whose driver stated a departure, an energy or both."""
    slots, energy_kwh = part.stays.stated_slots, part.stays.stated_kwh
    if slots is None or energy_kwh is None:
        return 0
    return int((np.isfinite(slots) | np.isfinite(energy_kwh)).sum())


def turned_away_share(part: Timeline) -> float:
    """Of all arrivals, those that found no free port."""
    turned_away = int(part.turned_away.sum())
    return turned_away / (turned_away + len(part.stays.id))


def _require_stays(days: Days) -> None:
    for name, part in zip(("training", "validation", "test"), days, strict=True):
        if part is None or not len(part.stays.id):
            raise InputError(
                f"The data is too short to advise on: there are no {name} days with a stay. Give "
                "a longer log, or change split.test_share or split.validation_share."
            )


def _split(given: Split, whole: Timeline, has_test_files: bool) -> Split:
    """Split the days, by default with many test days and with parts that begin with a month.

    A demand charge is billed for a whole month, so a part of one would overstate it.
    """
    days = usable_days(whole)
    is_first = whole.times[whole.day_start[days]].day.to_numpy() == 1
    shares, left = {}, len(days)
    if left < 3:
        return given  # which is refused, with the reason
    if not has_test_files:
        tested = round(left * given.test_share)
        if "test_share" not in given.model_fields_set:
            tested = _last_days(is_first, min(left * _TEST_SHARE, _MOST_TEST_DAYS))
            shares["test_share"] = tested / left
        left -= tested
    if "validation_share" not in given.model_fields_set and left > 1:
        a_week = min(7, left / 2)  # or else the choice might rest on a weekend
        wanted = min(max(left * _VALIDATION_SHARE, a_week), _MOST_VALIDATION_DAYS)
        shares["validation_share"] = _last_days(is_first[:left], wanted) / left
    return given.model_copy(update=shares)


def _last_days(is_first: np.ndarray, wanted: float) -> int:
    """About so many, from the first of a month if one is near."""
    counts = len(is_first) - np.flatnonzero(is_first)
    leaves_enough = np.minimum(counts, len(is_first) - counts) >= _LEAST_PART_DAYS
    near = counts[leaves_enough & (np.abs(counts - wanted) <= 16)]
    return int(min(near, key=lambda count: abs(count - wanted), default=max(int(wanted), 1)))


def _usual_shortfall_per_kwh(train: Timeline) -> float:
    energy_kwh = train.stays.energy_kwh.sum() * train.site.efficiency
    cost_per_kwh = bill(train, immediate_schedule(train)).cost / energy_kwh
    # Solar power or negative prices can make it free.
    price_per_kwh = np.abs(train.price[train.plugged_in() > 0]).mean() / 1000
    return float(f"{_SHORTFALL_TIMES_COST * max(cost_per_kwh, price_per_kwh):.2g}") or 1.0
