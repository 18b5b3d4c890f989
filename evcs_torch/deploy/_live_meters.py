"""The building's load and the solar power, as a live site's meters report them.

A policy sees each slot's mean, as it did in training. The grid connection is protected by the
newest reading instead, and a reading that is stale or impossible never gives more room than the
last good one.
"""

from typing import NamedTuple

import numpy as np

from evcs_torch.deploy._doubts import CLOCK_ERROR_US
from evcs_torch.deploy._live_prices import PriceWindow, on_slots
from evcs_torch.deploy._reach import reach_of
from evcs_torch.deploy._request import Clock, Request, Series
from evcs_torch.reading._calendar import HOUR_US, MINUTE_US
from evcs_torch.runs._run import Manifest

_STALE_US = 15 * MINUTE_US  # or sooner, for a meter that reports more often
_SOLAR_HELD_US = HOUR_US  # after that, the policy too sees no solar power


class Building(NamedTuple):
    """The net load in kW: the building's load less the solar power."""

    slot_kw: np.ndarray  # (slots of the window,) what the policy sees
    present_kw: float  # the most that it may be now
    highest_kw: float  # the most that it may become, if no more calls come

    @classmethod
    def steady(cls, window: PriceWindow, kw: float = 0.0) -> "Building":
        """A building whose net load never changes."""
        return cls(np.full(len(window.times), kw), kw, kw)


class _Meter(NamedTuple):
    slot_kw: np.ndarray  # (slots of the window,) means, with each gap filled from before it
    good_kw: np.ndarray  # every usable reading
    newest_kw: np.ndarray  # the last of those up to now, and any that are stamped later in the slot
    age_us: int  # of the newest
    is_stale: bool


def building_of(
    manifest: Manifest,
    request: Request,
    window: PriceWindow,
    warnings: list[str],
) -> Building:
    """Read the meters. Whatever is missing is taken so that the connection is safe."""
    settings, trained_kw = manifest.settings, manifest.scaling.highest_net_load_kw
    has_load, has_solar = settings.has_meter("load"), settings.has_meter("solar")
    looks_back = reach_of(manifest).load_days * settings.site.slots_per_day
    load = _read_meter("load", request.load, window, request.clock, looks_back, warnings)
    solar = _read_meter("solar", request.solar, window, request.clock, looks_back, warnings)

    if load is None and trained_kw is not None and (has_load or not has_solar):
        warnings.append(
            f"No load is known, so the highest net load of training, {trained_kw:g} kW, is used "
            "instead."
        )
        return Building.steady(window, trained_kw)
    if load is None and len(request.load.values) and settings.site.connection_kw:
        warnings.append("No load reading can be used, so the connection is taken to be full.")
        return Building.steady(window, settings.site.connection_kw)
    if solar is None and has_solar:
        warnings.append(
            "No solar power is known, so 0 is used instead. Give solar=0 if load is net of it."
        )

    slot_solar_kw, present_solar_kw = _solar_to_count_on(solar, window, warnings)
    # Clouds and the night take the solar power away, so the future cannot count on any.
    highest_kw = max(0.0 if load is None else load.good_kw.max(), trained_kw or 0.0)
    if load is None:
        return Building(-slot_solar_kw, -present_solar_kw, max(highest_kw, -present_solar_kw))
    present_kw = load.newest_kw.max() - present_solar_kw
    if load.is_stale:
        present_kw = max(load.good_kw.max() - present_solar_kw, trained_kw or 0.0)
        warnings.append(_stale_load_warning(load, present_kw, settings.site.connection_kw))
    return Building(load.slot_kw - slot_solar_kw, present_kw, max(highest_kw, present_kw))


def _solar_to_count_on(
    solar: _Meter | None, window: PriceWindow, warnings: list[str]
) -> tuple[np.ndarray, float]:
    """The kW of each slot for the policy, and the present kW for the connection."""
    if solar is None:
        return np.zeros(len(window.times)), 0.0
    if not solar.is_stale:
        return solar.slot_kw, solar.newest_kw.min()
    warnings.append(f"{_age_of('solar', solar)}, so no limit counts on solar power.")
    slot_kw = solar.slot_kw.copy()
    if solar.age_us >= _SOLAR_HELD_US:
        slot_kw[window.now :] = 0
    return slot_kw, min(solar.newest_kw.min(), 0.0)


def _stale_load_warning(load: _Meter, present_kw: float, connection_kw: float | None) -> str:
    if connection_kw is None:
        return f"{_age_of('load', load)}, so its {load.newest_kw[0]:g} kW is still used."
    return (
        f"{_age_of('load', load)}, so the connection keeps room for the highest net load seen, "
        f"{present_kw:g} kW."
    )


def _age_of(name: str, meter: _Meter) -> str:
    if meter.age_us < 0:
        return f"No {name} reading is from before now"
    return f"The last good {name} reading is {meter.age_us / MINUTE_US:,.0f} minute(s) old"


def _read_meter(
    name: str,
    series: Series,
    window: PriceWindow,
    clock: Clock,
    looks_back: int,
    warnings: list[str],
) -> _Meter | None:
    """None if it has no usable reading."""
    now, now_us, edges_us = window.now, clock.now_us, window.edges_us[: window.now + 2]
    slot_kw, is_known = on_slots(series, edges_us, clock.zone, f"{name} readings")
    is_due = series.stamps_us < max(edges_us[-1], now_us + CLOCK_ERROR_US)
    if not is_due.all():
        warnings.append(
            f"{(~is_due).sum():,} {name} reading(s) are stamped after this slot, and are not "
            "used. Check the meter's clock."
        )
    if np.isnan(slot_kw).all():
        return None
    if slot_kw.any() and (missing := int((~is_known[now - looks_back : now]).sum())):
        warnings.append(
            f"The policy looks at {looks_back:,} earlier slots of {name}, and {missing:,} of them "
            "have no reading."
        )

    is_good = is_due & series.is_usable
    stamps_us, good_kw = series.stamps_us[is_good], series.values[is_good]
    past_us = stamps_us[stamps_us <= now_us]
    newest_us = int(past_us.max() if len(past_us) else stamps_us.min())
    age_us = now_us - newest_us
    has_failed = series.stamps_us[is_due].max() > stamps_us.max()  # its last reading is no good
    is_late = not -CLOCK_ERROR_US <= age_us < min(series.interval_us + CLOCK_ERROR_US, _STALE_US)
    return _Meter(
        slot_kw=np.pad(slot_kw, (0, len(window.times) - len(slot_kw)), "edge"),
        good_kw=good_kw,
        newest_kw=good_kw[stamps_us >= newest_us],
        age_us=age_us,
        # The last value of a plain list is the present one, however far the slot has gone.
        is_stale=bool(has_failed or (is_late and series.had_times)),
    )
