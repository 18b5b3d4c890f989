"""How much power the site's limits leave for the vehicles of one call."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from evcs_torch.data._site import Site
from evcs_torch.deploy._live_circuits import LiveCircuits
from evcs_torch.deploy._live_meters import Building
from evcs_torch.deploy._request import Request


class Room(NamedTuple):
    """In kW, and infinite where nothing limits it."""

    site: Site  # with the call's cap, less the reserve
    others_kw: float  # what the building and the reserve take of the connection now
    now_kw: float
    lasting_kw: float  # whatever the building may do later
    circuits: LiveCircuits | None = None

    def beside_battery(self, battery_kw: float) -> "Room":
        """The room in this slot, once the battery takes so much or, if it is negative, gives."""
        site, circuits = self.site, self.circuits
        others_kw = min(self.others_kw, site.connection_kw or np.inf) + battery_kw
        if circuits:
            taken_kw = max(battery_kw, 0.0) * site.wiring.site_share
            circuits = circuits._replace(now_kw=(circuits.now_kw - taken_kw).clip(min=0))
        now_kw = float(site.chargers_cap_kw(np.array(others_kw)))
        return self._replace(now_kw=now_kw, circuits=circuits)

    def weights(self, ids: Collection[str | int]) -> np.ndarray:
        """(limits, vehicles) how much each counts: on the total first, and then on each circuit."""
        on_total = np.ones((1, len(ids)))
        return np.vstack([on_total, self.circuits.of(ids)]) if self.circuits else on_total

    def limits_kw(self, total_kw: float = np.inf) -> np.ndarray:
        """(limits,) those of `weights` in this slot, with the total held to `total_kw` as well."""
        return np.append(min(self.now_kw, total_kw), self.circuits.now_kw if self.circuits else ())

    @property
    def lasting_limits_kw(self) -> np.ndarray:
        """(limits,) those of `weights` in later slots."""
        return np.append(self.lasting_kw, self.circuits.lasting_kw if self.circuits else ())


def room_for(site: Site, request: Request, building: Building, warnings: list[str]) -> Room:
    """Return the room for the vehicles. The reserve comes off both the cap and the connection."""
    reserved_kw = (request.reserved_kw or 0.0) + sum(request.silent_kw(site.max_kw).values())
    cap_kw = site.cap_kw if request.cap_kw is None else request.cap_kw
    if cap_kw is not None:
        site = site.model_copy(update={"cap_kw": max(cap_kw - reserved_kw, 0.0)})
    others_kw = np.array([building.present_kw, building.highest_kw]) + reserved_kw
    now_kw, lasting_kw = site.chargers_cap_kw(others_kw).tolist()

    if site.connection_kw and request.cap_kw is not None and request.reserved_kw is None:
        left_kw = max(site.connection_kw - building.present_kw, 0.0)
        if left_kw < request.cap_kw:
            warnings.append(
                f"The connection leaves {left_kw:g} kW, less than cap_kw, so lowering cap_kw keeps "
                "no room for a silent charger. Give reserved_kw, which holds under every limit."
            )
    return Room(site, float(others_kw[0]), now_kw, lasting_kw)
