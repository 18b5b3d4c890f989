"""Turning counted arrivals into the generator's rates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.data._generator._settings import VehicleClass
from evcs_torch.data._generator._stays import weekly_rates
from evcs_torch.reading._calendar import HOUR_US, instants_us


def counted_rates(counts: pd.DataFrame, vehicles: Sequence[VehicleClass]) -> tuple[np.ndarray, str]:
    """(classes, 7, 24) mean arrivals an hour, and how the columns were matched to the classes."""
    rates = _weekly_means(counts)
    columns = [str(column).casefold() for column in counts.columns]
    names = [vehicle.name.casefold() for vehicle in vehicles]
    if set(columns) <= set(names):
        matched = np.zeros((len(names), 7, 24))
        np.add.at(matched, [names.index(column) for column in columns], rates)
        return matched, "matched to the classes by name"
    if len(columns) == len(names):
        pairs = (f"{c} as {v.name}" for c, v in zip(counts.columns, vehicles, strict=True))
        return rates, ", ".join(pairs)
    own = weekly_rates(vehicles)
    # In hours when the station itself has no arrivals, its overall mix decides.
    mix = own + 1e-9 * (own.mean(axis=(1, 2), keepdims=True) + 1e-9)
    return rates.sum(axis=0) * mix / mix.sum(axis=0), "shared among the station's classes"


def _weekly_means(counts: pd.DataFrame) -> np.ndarray:
    """(columns, 7, 24). Means of rows rather than sums, so that missing rows are not zeros."""
    steps_us = np.diff(np.unique(instants_us(counts.index)))
    step_us = np.median(steps_us) if len(steps_us) else HOUR_US
    if step_us > 1.05 * HOUR_US:
        raise InputError(
            f"The arrival counts are {step_us / HOUR_US:g} hours apart; give hourly or finer ones."
        )
    # Loggers' stamps drift by seconds, and the mean of the ordinary steps sees through that.
    ordinary = steps_us[np.abs(steps_us - step_us) < step_us / 2]
    per_hour = counts * (HOUR_US / (ordinary.mean() if len(ordinary) else step_us))
    hour, week = counts.index.hour, np.arange(7 * 24)
    weekly = per_hour.groupby(counts.index.day_of_week * 24 + hour).mean().reindex(week).to_numpy()
    daily = per_hour.groupby(hour).mean().reindex(week % 24).fillna(0).to_numpy()
    return np.where(np.isnan(weekly), daily, weekly).T.reshape(-1, 7, 24)
