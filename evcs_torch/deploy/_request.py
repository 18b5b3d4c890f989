"""A live state with every time turned into an instant. No later step reads a date or a zone."""

from datetime import UTC, datetime, timedelta, tzinfo
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from evcs_torch._errors import InputError
from evcs_torch.data._circuits import Circuit
from evcs_torch.deploy._live_state import Format, LiveState, Vehicle
from evcs_torch.deploy._soc import with_needs_from_soc
from evcs_torch.deploy._values import Quotes
from evcs_torch.reading._calendar import HOUR_US, MINUTE_US, zone_named
from evcs_torch.runs._run import Manifest

MAX_PRICE_PER_MWH = 1e9
_MICROSECOND = timedelta(microseconds=1)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Clock(NamedTuple):
    """The present moment and its slot. An instant is in microseconds since 1970."""

    zone: tzinfo
    now_us: int
    start_us: int
    slot_us: int

    @property
    def share_left(self) -> float:
        """How much of the slot is still to come."""
        return 1 - (self.now_us - self.start_us) / self.slot_us

    def slots_until(self, instants_us: list[int | None]) -> np.ndarray:
        """Count from the start of the slot, with fractions. None gives NaN."""
        return (np.array(instants_us, float) - self.start_us) / self.slot_us


class Series(NamedTuple):
    """Prices or readings, each with the instant at which its interval starts."""

    stamps_us: np.ndarray
    values: np.ndarray  # NaN where one is missing
    interval_us: int  # the usual one, and at most an hour
    had_times: bool  # or else it was a plain list, with a value for each slot

    @property
    def is_usable(self) -> np.ndarray:
        return np.abs(self.values) <= MAX_PRICE_PER_MWH


class Car(NamedTuple):
    """A `Vehicle`, with instants for its times."""

    id: str | int
    energy_kwh: float | None
    delivered_kwh: float | None
    max_kw: float | None
    min_kw: float | None
    full: bool
    others: dict[Any, Any]
    arrival_us: int | None
    departure_us: int | None
    past_stays: Any = None  # as they were given
    charger: str | None = None
    phase: str | None = None
    tail_kw: float | None = None
    tail_per_hour: float | None = None
    power_kw: float | None = None
    granted_kw: float | None = None
    measured_top_kw: float | None = None
    priority: float = 0.0  # never negative
    pauses: float | None = None
    max_pauses: float | None = None
    keep_minimum: bool = False
    silent: bool = False
    reserve_kw: float | None = None
    driver: str | None = None
    is_speeding_up: bool = False  # its limit has only just risen, so its power says nothing yet

    def top_kw(self, usual_kw: float) -> float:
        """Its `max_kw`, or else the site's."""
        return usual_kw if self.max_kw is None else self.max_kw


# The fields that a `Car` takes as they are.
_COPIED = tuple(name for name in Car._fields if name in Vehicle.model_fields and name != "priority")
_copied_of = attrgetter(*_COPIED)


class Request(NamedTuple):
    """The fields of a `LiveState`. `prices` is None if the caller left it out."""

    clock: Clock
    vehicles: list[Car]
    prices: Series | None
    day_ahead: Series
    load: Series
    solar: Series
    month_peak_kw: float | None
    month_peaks_kw: tuple[float | None, ...]
    cap_kw: float | None
    reserved_kw: float | None
    format: Format | None
    fuse_amps: float | None
    phase_amps: tuple[float | None, ...]
    battery_kwh: float | None
    test_rates: bool
    # Only ACN-Sim gives these:
    circuits: tuple[Circuit, ...] = ()  # in place of all the site's wiring
    unwired: frozenset[str] = frozenset()  # chargers that are on no circuit unless one lists them

    def silent_kw(self, usual_kw: float) -> dict[str | int, float]:
        """The most that each silent charger may draw. `usual_kw` is the site's top rate."""
        reserves = {}
        for vehicle in self.vehicles:
            if vehicle.silent:
                top_kw = vehicle.top_kw(usual_kw)
                reserves[vehicle.id] = top_kw if vehicle.reserve_kw is None else vehicle.reserve_kw
        return reserves


def request_of(state: LiveState, manifest: Manifest, warnings: list[str]) -> Request:
    """Read every time on the site's clock. Times that the run never reads may be ambiguous."""
    site, zone = manifest.settings.site, zone_named(state.timezone or manifest.timezone)
    now_us, slot_us = instant_us(state.time, zone), site.slot_minutes * MINUTE_US
    offset = local_time(now_us, zone).utcoffset() or timedelta()
    elapsed_us = (now_us + offset // _MICROSECOND) % slot_us
    clock = Clock(zone, now_us, now_us - elapsed_us, slot_us)
    warnings += _clock_warnings(state, clock)
    prices = _series(state.prices, clock)
    vehicles = with_needs_from_soc(state.vehicles, warnings)
    return Request(
        clock=clock,
        vehicles=[_car(each, state, zone, site.drivers != "unknown") for each in vehicles],
        prices=prices if "prices" in state.model_fields_set else None,
        day_ahead=_series(state.day_ahead, clock, manifest.scaling.day_ahead, starts_now=True),
        load=_series(state.load, clock, manifest.is_real),
        solar=_series(state.solar, clock, manifest.is_real),
        month_peak_kw=state.month_peak_kw,
        month_peaks_kw=state.month_peaks_kw,
        cap_kw=state.cap_kw,
        reserved_kw=state.reserved_kw,
        format=state.format,
        fuse_amps=state.fuse_amps,
        phase_amps=state.phase_amps,
        battery_kwh=state.battery_kwh,
        test_rates=bool(state.test_rates),
    )


def _car(vehicle: Vehicle, state: LiveState, zone: tzinfo, reads_departures: bool) -> Car:
    """What the call says of all vehicles holds for each that does not say otherwise."""
    fields = dict(zip(_COPIED, _copied_of(vehicle), strict=True))
    if vehicle.max_pauses is None:
        fields["max_pauses"] = state.max_pauses
    if "keep_minimum" not in vehicle.model_fields_set:
        fields["keep_minimum"] = bool(state.keep_minimum)
    departure = vehicle.departure if reads_departures and not vehicle.full else None
    return Car(
        **fields,
        priority=max(vehicle.priority or 0.0, float(vehicle.charge_now)),
        arrival_us=instant_us(vehicle.arrival, zone) if vehicle.arrival else None,
        departure_us=instant_us(departure, zone) if departure else None,
    )


def _series(quotes: Quotes, clock: Clock, is_read: bool = True, starts_now: bool = False) -> Series:
    """A plain list has a value for each slot. It ends with the present one, or `starts_now`."""
    if not (quotes.times and is_read):
        slots = np.arange(len(quotes.values)) - (0 if starts_now else len(quotes.values) - 1)
        return Series(clock.start_us + slots * clock.slot_us, quotes.values, clock.slot_us, False)
    stamps_us = np.array([instant_us(time, clock.zone) for time in quotes.times], np.int64)
    return Series(stamps_us, quotes.values, usual_interval_us(np.unique(stamps_us)), True)


def usual_interval_us(stamps_us: np.ndarray) -> int:
    """The median gap between stamps that are sorted and unique, and at most an hour."""
    gaps_us = np.diff(stamps_us).astype(float)
    return min(int(np.median(gaps_us)), HOUR_US) if len(gaps_us) else HOUR_US


def _clock_warnings(state: LiveState, clock: Clock) -> list[str]:
    """Unless the caller has named the site's clock, say where the run's may not be the same."""
    if state.timezone:
        return []
    series = state.prices, state.day_ahead, state.load, state.solar
    times: list[datetime | None] = [state.time, *(time for each in series for time in each.times)]
    times += [time for vehicle in state.vehicles for time in (vehicle.departure, vehicle.arrival)]
    if any(time and time.tzinfo is None for time in times):
        return [f"Times without an offset are read as {clock.zone}. Give offsets, or the timezone."]
    local = local_time(clock.now_us, clock.zone)
    if state.time.utcoffset() and state.time.utcoffset() != local.utcoffset():
        return [
            f"The policy goes by the clock of {clock.zone}, where it is {local:%H:%M}. If the site "
            "is elsewhere, give its timezone."
        ]
    return []


def local_time(time_us: int, zone: tzinfo) -> datetime:
    """The reverse of `instant_us`."""
    return (_EPOCH + time_us * _MICROSECOND).astimezone(zone)


def instant_us(time: datetime, zone: tzinfo) -> int:
    """Microseconds since 1970. A time without an offset is on the clock of `zone`."""
    if time.tzinfo is None:
        wall = datetime.combine(time.date(), time.time())  # pandas would raise errors of its own
        first, second = (wall.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
        if first.utcoffset() != second.utcoffset():
            raise InputError(
                f"The clocks of {zone} skip or repeat {time.isoformat()}. Give it with its offset."
            )
        time = first
    return (time - _EPOCH) // _MICROSECOND
