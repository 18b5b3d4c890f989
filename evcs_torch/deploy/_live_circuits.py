"""A live site's circuits: where each vehicle is on them, and what each has left.

A vehicle whose place is in doubt counts wherever it could be, so no doubt can overload a circuit.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from evcs_torch.data._circuits import LINES, NO_LINE, PHASES, THREE_PHASE, Fuse, Phase, Wiring
from evcs_torch.data._site import Site
from evcs_torch.deploy._live_meters import Building
from evcs_torch.deploy._ocpp import Charger
from evcs_torch.deploy._request import Car, Request
from evcs_torch.deploy._values import number_if_any
from evcs_torch.deploy._warnings import about_vehicles

_LETTERS = str.maketrans("ABC", "123")
_PHASE_TEXT = re.compile(r"(L[123]|[ABC])([-+,/ ]*(L?[123]|[ABC])){0,2}([-+,/ ]*N)?")
_BY_LINES = {frozenset(re.findall("[123]", phase)): phase for phase in PHASES}
_VOLTS_BY_LINES = {1: 1.0, 2: 3**0.5, 3: 3.0}  # watts for each amp, in volts to neutral


class LiveCircuits(NamedTuple):
    """In kW. Each array is (circuits,)."""

    weights: dict[str | int, np.ndarray]  # by the vehicle's id
    now_kw: np.ndarray  # what each has left for those vehicles
    lasting_kw: np.ndarray  # whatever the building may do later

    def of(self, ids: Collection[str | int]) -> np.ndarray:
        """(circuits, vehicles) the weights of these."""
        return np.reshape([self.weights[name] for name in ids], (len(ids), len(self.now_kw))).T


def phase_named(text: Any) -> Phase | None:
    """From forms such as `l1`, `L1-N`, `L2L1` or `AB`. A bare number might be a count of phases."""
    text = str(text).strip().upper()
    if not _PHASE_TEXT.fullmatch(text):
        return None
    return _BY_LINES[frozenset(re.findall("[123]", text.translate(_LETTERS)))]


def with_live_wiring(site: Site, request: Request, warnings: list[str]) -> Site:
    """The site with the call's circuits and main fuse, or with the phases that its limits imply."""
    if request.circuits:
        site = site.model_copy(update={"circuits": request.circuits, "fuses": (), "phases": {}})
    if request.fuse_amps is not None:
        others = [fuse for fuse in site.fuses if fuse.chargers]
        main = Fuse.model_construct(name="main fuse", amps=request.fuse_amps, chargers=())
        return site.model_copy(update={"fuses": (main, *others)})
    if site.has_circuits or not any(vehicle.phase for vehicle in request.vehicles):
        if request.phase_amps and not (site.wiring.main_line != NO_LINE).any():
            warnings.append("phase_amps is ignored, since there is no main fuse. Give fuse_amps.")
        return site

    cap_kw = site.cap_kw if request.cap_kw is None else request.cap_kw
    is_named = any(phase_named(vehicle.phase) for vehicle in request.vehicles)
    if not is_named or (cap_kw is None and site.connection_kw is None):
        cure = "Give fuse_amps" if is_named else f"Give one of {', '.join(PHASES)}"
        warnings.append(f"'phase' is ignored, so no limit holds for a single phase. {cure}.")
        return site
    warnings.append(
        "The run has no fuses, so each phase gets a third of the site's limit. Give fuse_amps."
    )
    # Only a main fuse, which lists no chargers, carries the building.
    limits = (("cap", cap_kw, ("any",)), ("connection", site.connection_kw, ()))
    fuses = [
        Fuse.model_construct(name=name, amps=kw * 1000 / len(LINES) / site.volts, chargers=chargers)
        for name, kw, chargers in limits
        if kw is not None
    ]
    return site.model_copy(update={"fuses": tuple(fuses)})


def live_circuits(
    site: Site,
    request: Request,
    building: Building,
    chargers: Mapping[str | int, Charger],
    unwired: Collection[str],
    warnings: list[str],
) -> LiveCircuits | None:
    """None if the site has no circuits. The `unwired` chargers are known to be on none."""
    if not site.has_circuits:
        return None
    wiring, doubts = site.wiring, defaultdict[str, list[str | int]](list)
    places = _Places(site, unwired)
    weights = {}
    for vehicle in request.vehicles:
        weights[vehicle.id], doubt = places.weights(vehicle, chargers.get(vehicle.id))
        if doubt:
            doubts[doubt].append(vehicle.id)
    for doubt, ids in doubts.items():
        warnings += about_vehicles(doubt, ids)

    # Nothing says where the reserved chargers are.
    limit_kw = wiring.limit_kw - (request.reserved_kw or 0.0) * places.anywhere
    for name, reserve_kw in request.silent_kw(site.max_kw).items():
        limit_kw = limit_kw - reserve_kw * weights[name]
    now_kw = _building_kw(site, wiring, request, building, warnings)
    later_kw = np.maximum(now_kw, max(building.highest_kw, 0.0) * wiring.site_share)
    return LiveCircuits(weights, *((limit_kw - kw).clip(min=0) for kw in (now_kw, later_kw)))


def _building_kw(
    site: Site, wiring: Wiring, request: Request, building: Building, warnings: list[str]
) -> np.ndarray:
    """(circuits,) what the building takes of each now."""
    whole_kw, is_main = max(building.present_kw, 0.0), wiring.main_line != NO_LINE
    if not request.phase_amps:
        if whole_kw and is_main.any():
            warnings.append(
                "No phase_amps are given, so the building is taken to load each phase alike."
            )
        return whole_kw * wiring.site_share
    line_kw = np.abs(np.array(request.phase_amps, float)) * site.volts / 1000
    if np.isnan(line_kw).any() and is_main.any():
        warnings.append("One of phase_amps is missing, so that phase is taken to be full.")
    return np.nan_to_num(line_kw, nan=np.inf)[wiring.main_line].clip(max=wiring.limit_kw) * is_main


class _Places:
    """Works out a vehicle's weights from its `charger` and its `phase`."""

    def __init__(self, site: Site, unwired: Collection[str]) -> None:
        self._site, self._wiring, self._unwired = site, site.wiring, unwired
        self._phase_of = {name: phase for phase, names in site.phases.items() for name in names}
        self._is_fuse = self._wiring.by_phase.any(1)
        self._on_any_phase = self._wiring.by_phase.max(1)
        self.anywhere = np.maximum(self._wiring.weights.max(1), self._on_any_phase)

    def weights(self, vehicle: Car, charger: Charger | None) -> tuple[np.ndarray, str | None]:
        """(circuits,) its weights, and any doubt about them."""
        wiring, name = self._wiring, vehicle.charger or ""
        is_known = name in wiring.chargers or name in self._unwired
        column = wiring.columns([name])[0]
        phase = phase_named(vehicle.phase) or self._phase_of.get(name)
        if phase is None and _phase_count(vehicle) == len(LINES):
            phase = THREE_PHASE

        on_fuses = wiring.by_phase[:, PHASES.index(phase)] if phase else self._on_any_phase
        on_fuses = on_fuses * self._more_amps(vehicle, charger, phase)
        is_main = wiring.main_line != NO_LINE
        if is_known:
            on_fuses, others = (
                on_fuses * (wiring.feeds[:, column] | is_main),
                wiring.weights[:, column],
            )
        else:
            others = self.anywhere
        weights = np.where(self._is_fuse, on_fuses, others)

        if phase is None and (weights * self._is_fuse).any():
            return (
                weights,
                "No phase that the site knows is given, so these vehicles count on every phase",
            )
        if not is_known and wiring.chargers and not is_main.all():
            return weights, (
                "No charger that the site lists is given, so these vehicles count on every circuit"
            )
        return weights, None

    def _more_amps(self, vehicle: Car, charger: Charger | None, phase: Phase | None) -> float:
        """How many times the usual current it draws for a kW, on fewer phases or at lower volts."""
        lines = len(phase.split("-")) if phase else 1
        if charger and charger.unit == "A":
            usual_kw = self._site.volts * _VOLTS_BY_LINES[lines] / 1000
            return max(usual_kw / charger.kw_per_amp, 1.0)
        count = _phase_count(vehicle)
        return len(LINES) / count if count and phase == THREE_PHASE else 1.0


def _phase_count(vehicle: Car) -> int | None:
    count = number_if_any(vehicle.others.get("phases"))
    return int(count) if count in (1, 2, 3) else None
