"""A whole site's bill, line by line, for any power that its vehicles draw."""

from typing import NamedTuple

import numpy as np

from evcs_torch.data._timeline import Timeline


class Lines(NamedTuple):
    energy: np.ndarray  # (slots,) for what it imports
    export: np.ndarray  # (slots,) for what it exports: negative, unless the export price is
    peak_kw: np.ndarray  # (months, charges)
    demand: np.ndarray  # (months, charges)


def lines(timeline: Timeline, charging_kw: np.ndarray | float) -> Lines:
    site, net_kw = timeline.site, timeline.base_kw + charging_kw
    imported_kw, mwh_per_kw = net_kw.clip(min=0), site.slot_hours / 1000
    peak_kw = np.maximum.reduceat(imported_kw[:, None] * timeline.in_charges, timeline.month_start)
    return Lines(
        energy=imported_kw * mwh_per_kw * timeline.price,
        export=net_kw.clip(max=0) * mwh_per_kw * site.export_price_per_mwh,
        peak_kw=peak_kw,
        demand=peak_kw * [charge.per_kw for charge in site.charges],
    )
