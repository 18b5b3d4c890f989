"""Which charger each stay plugs into, at a site with circuits."""

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.data._circuits import Wiring
from evcs_torch.data._pairing import Pairing
from evcs_torch.data._site import Site
from evcs_torch.reading._notes import warning

_NAMES_SHOWN = 3


def plug_in(
    table: pd.DataFrame, placed: Pairing, served: np.ndarray, site: Site, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the chargers of the stays that are still served, and the mask of those stays."""
    named = np.full(served.sum(), "", object)
    if "charger" in table:
        named = table["charger"].to_numpy(object)[placed.row[served]]
    notes += _unlisted_notes(named, site)
    if blank := (named == "").sum():
        notes.append(f"{blank:,} stays name no charger, so each takes a free one by chance.")

    # A charger with no phase could not be counted under a fuse.
    ports = 0 if site.fuses else site.ports or 0
    times_us = placed.arrival_us[served], placed.departure_us[served]
    chargers, found = take_chargers(named, *times_us, site.wiring, ports)
    still_served = served.copy()
    still_served[served] = found
    return chargers[found], still_served


def _unlisted_notes(named: np.ndarray, site: Site) -> list[str]:
    """Warn of chargers that the site does not list, or refuse them if that must be a mistake."""
    names, listed = set(named.tolist()) - {""}, site.wiring.chargers
    unlisted = sorted(names - listed.keys())
    if not unlisted:
        return []
    text = f"The log names {len(unlisted):,} charger(s) that the site does not list: "
    text += f"{_some(unlisted)}. The site has {_some(list(listed))}."
    if len(unlisted) == len(names):
        raise InputError(f"{text} Use the same names in both, or give --charger-column.")
    if any(not fuse.chargers for fuse in site.fuses):
        raise InputError(
            f"{text} The main fuse carries every charger, so add the missing ones to [site.phases]."
        )
    return [warning(f"{text} The chargers that are not listed are taken to be on no circuit.")]


def _some(names: list[str]) -> str:
    shown = ", ".join(f"{name!r:.40}" for name in names[:_NAMES_SHOWN])
    return shown + " and others" * (len(names) > _NAMES_SHOWN)


def take_chargers(
    named: np.ndarray, arrival: np.ndarray, departure: np.ndarray, wiring: Wiring, ports: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give each stay whose name is blank a free charger. The stays are in order of arrival.

    The choice is by chance, with a fixed seed. Any `ports` beyond the listed chargers are on no
    circuit, and have no name. Returns each stay's charger, and whether it found one.
    """
    names = np.array([*wiring.chargers, *[""] * (ports - len(wiring.chargers))], object)
    chargers, found = named.copy(), np.ones(len(named), bool)
    if (named != "").all():
        return chargers, found
    busy_until = np.full(len(names), arrival.min())
    for stay, luck in enumerate(np.random.default_rng(0).random(len(named)).tolist()):
        column = wiring.chargers.get(named[stay])
        if not named[stay]:
            free = np.flatnonzero(busy_until <= arrival[stay])
            found[stay] = len(free) > 0
            column = free[int(luck * len(free))] if found[stay] else None
        if column is not None:
            chargers[stay] = names[column]
            busy_until[column] = max(busy_until[column], departure[stay])
    return chargers, found
