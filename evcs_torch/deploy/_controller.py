"""A trained policy at a live station."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from evcs_torch.deploy._decider import Decider, deployable
from evcs_torch.deploy._live_state import check_state
from evcs_torch.runs._policy import RunPolicy
from evcs_torch.runs._run import Run


def load(run: str | Path, *, trust: bool = False, **code: Any) -> "Controller":
    """The best policy of a run folder, ready to run a station. It needs none of the run's data.

    Args:
        trust: Import the code that the run names, if it names any.
        **code: Or else that code again, under the name of its setting: `representation=f`.
    """
    return Controller(*deployable(run, trust, code))


class Controller:
    """Decides each vehicle's power. It keeps nothing between calls. Get one from `load`.

    Attributes:
        slot_minutes: How long a decision holds.
        timezone: The clock of the data that the policy was trained on.
    """

    def __init__(self, run: Run, policy: RunPolicy) -> None:
        self._decider = Decider(run, policy)
        self.slot_minutes, self.timezone = self._decider.site.slot_minutes, self._decider.timezone

    def dispatch(
        self,
        time: str | datetime,
        prices: Any,
        vehicles: Iterable[Mapping[str, Any]],
        *,
        day_ahead: Any = None,
        month_peak_kw: float | None = None,
        cap_kw: float | None = None,
        timezone: str | None = None,
        load: Any = None,
        solar: Any = None,
        month_peaks_kw: Sequence[float] | None = None,
        format: str | None = None,
        reserved_kw: float | None = None,
        fuse_amps: float | None = None,
        phase_amps: Sequence[float] | None = None,
        battery_kwh: float | None = None,
        max_pauses: int | None = None,
        keep_minimum: bool | None = None,
        test_rates: bool | None = None,
    ) -> dict[str, Any]:
        """The power for each vehicle, from `time` to the end of its slot.

        Args:
            time: Now, as a datetime or in ISO 8601.
            prices: Market prices per MWh: a list with one for each slot that ends with the current
                slot, or at any resolution as `{"time", "price"}` rows, a dict or a pandas Series.
            vehicles: A dict for each, with `id`, `energy_kwh` (what its battery still needs),
                `departure` and optionally `max_kw`, `min_kw` and `arrival`. Without arrivals, the
                list is taken to be in order of arrival. One that is `full` gets nothing. At a real
                site also `delivered_kwh`; the need and the departure are then as the driver stated
                them, or None. For a policy with habits also `past_stays`: the driver's latest
                stays, each with `arrival`, `departure`, `energy_kwh` and any `stated_departure`
                and `stated_kwh`. Under circuits also `charger` or `phase`; and for a taper of its
                own, `tail_kw` and `tail_per_hour`. In place of `energy_kwh` it may have `soc`,
                `capacity_kwh` and `target_soc`. It may have a `priority` or `charge_now`; its
                measured `power_kw`, with the `granted_kw` in force and the `measured_top_kw` of
                the last answer; and, if its charger does not answer, `silent` and `reserve_kw`.
            day_ahead: For a policy trained with them: as `prices`, but a list starts with the
                current slot.
            month_peak_kw: For a policy trained with a demand charge: the month's peak so far.
            cap_kw: The most that the chargers may draw, in place of the run's own cap.
            timezone: The site's clock, in place of the run's own.
            load, solar: For a site with them: kW, as `prices` but with `kw` for `price`.
            month_peaks_kw: For `demand_charges`: the month's highest net import under each so far.
            format: `ocpp16` or `ocpp201`. Each vehicle then has `connector`, `transaction`,
                `volts`, `phases` and `unit`, and the result gains `profiles` and `reserve_kw`.
            reserved_kw: The most that chargers outside `vehicles` may draw, such as a silent one
                or a free connector. It is kept free under every limit.
            fuse_amps: The main fuse of each phase, in place of the run's own.
            phase_amps: The building's present current on L1, L2 and L3, without the chargers' and
                the battery's.
            battery_kwh: For a site with a battery: what it holds now.
            max_pauses: How often a vehicle may be paused in one stay. Each then needs `pauses`,
                its count so far, and `granted_kw`.
            keep_minimum: Whether a finished vehicle keeps its charger's minimum, if there is room.
            test_rates: Whether a vehicle with `power_kw` gets its top rate once, to measure it.

        Returns:
            `kw` by id, `total_kw`, `until` (the end of the slot, in ISO 8601) and `warnings`,
            a list with a sentence for each thing that was untidy. With a battery also
            `battery_kw`, which is positive if it is to charge. With measured vehicles also
            `measured_top_kw` by id, which the next call should send back.

        Raises:
            InputError: The input is malformed or beyond the limits.
        """
        fields = {"time": time, "prices": prices, "vehicles": vehicles, "day_ahead": day_ahead}
        fields |= {"month_peak_kw": month_peak_kw, "cap_kw": cap_kw, "timezone": timezone}
        fields |= {"load": load, "solar": solar, "month_peaks_kw": month_peaks_kw, "format": format}
        fields |= {"reserved_kw": reserved_kw, "fuse_amps": fuse_amps, "phase_amps": phase_amps}
        fields |= {"battery_kwh": battery_kwh, "max_pauses": max_pauses}
        fields |= {"keep_minimum": keep_minimum, "test_rates": test_rates}
        return self._decider.decide(check_state(fields))
