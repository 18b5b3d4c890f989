"""Demand charges with tiers, a contracted kW or a ratchet, as a block of the programme."""

from collections.abc import Sequence

import numpy as np

from evcs_torch.baselines._programme._model import Model, Variables
from evcs_torch.data._tariff import DemandCharge
from evcs_torch.data._tiered import DemandTerms


def add_billed_demand(
    model: Model,
    peaks: Variables,
    charges: Sequence[DemandCharge],
    terms: DemandTerms,
    likely_kw: np.ndarray,
    slot_hours: float,
) -> None:
    """Pay for the billed kW of each charge that is not plain. Its `peaks` must cost nothing.

    A price that falls at a tier cannot be linear. So such a fall counts from the first kW if the
    bill is likely to pass that tier, and otherwise not at all.

    Args:
        peaks: (bills, charges) in kWh a slot.
        likely_kw: (bills, charges) a guess of the billed kW.
    """
    for place, charge in enumerate(charges):
        if charge.is_plain:
            continue
        bills = np.flatnonzero(terms.in_season[:, place])
        starts_kw, rises = charge.steps.starts, charge.steps.rises
        falls = (likely_kw[bills, place, None] > starts_kw) @ rises.clip(max=0)
        least_kwh = charge.contracted_kw * slot_hours
        billed = model.add_variables((charge.per_kw + falls) / slot_hours, low=least_kwh)

        shares = (terms.carried[..., place] + np.eye(len(peaks)))[bills]
        bill, source = shares.nonzero()
        at_least = model.add_rows(np.zeros(len(bill)))
        model.add_terms(at_least, peaks[source, place], shares[bill, source])
        model.add_terms(at_least, billed[bill], -1)

        for start_kw, rise in zip(starts_kw[1:], rises[1:], strict=True):
            if rise > 0:
                above = model.add_variables(np.full(len(bills), rise / slot_hours))
                beyond_start = model.add_rows(np.full(len(bills), start_kw * slot_hours))
                model.add_terms(beyond_start, billed)
                model.add_terms(beyond_start, above, -1)
