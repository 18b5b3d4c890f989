"""A building's load beside its solar power, which a net meter has already taken off."""

from dataclasses import replace

import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.reading._calendar import interval_us
from evcs_torch.reading._notes import Caution
from evcs_torch.reading._tidy import Meter


def gross_load(load: Meter, solar: Meter, load_meter: str | None) -> Meter:
    """Return the building's own load. If `load_meter` is `net`, the solar power is added back."""
    if load_meter is None and load.has_exports:
        raise InputError(
            "The file of --load shows exports, so its meter has solar power taken off already, "
            "and --solar would count that twice. If it is the same array, give --load-meter net, "
            "which adds it back. If the meter does not see this array, give --load-meter gross."
        )
    if load_meter != "net":
        return load
    both = [load.series, solar.series.tz_convert(load.series.index.tz)]
    steps = [pd.Timedelta(microseconds=interval_us(series)) for series in both]
    end = min(series.index[-1] + step for series, step in zip(both, steps, strict=True))
    start = max(series.index[0] for series in both)
    if not start < end:
        raise InputError("The files of --load and --solar have no period in common.")
    times = pd.date_range(start, end, freq=min(steps), inclusive="left", name="time")
    net_kw, solar_kw = (series.reindex(times, method="ffill") for series in both)
    note = Caution("The solar power was added back to the net meter, which gives the load.")
    return replace(load, series=net_kw + solar_kw, notes=(*load.notes, note))
