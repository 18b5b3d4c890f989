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
    """Load the best policy of a run as a controller for a live station.

    The data files that the run was trained on are not needed.

    Args:
        run: The folder that `train` or `evcs train` wrote.
        trust: Whether to import any code of your own that the run names, such as a representation.
            Importing runs that code, so use this only for a run that you trust.
        **code: That code itself, as an alternative to `trust`. Pass each function or class under
            the name of its setting, as in `representation=my_function`.

    Returns:
        A `Controller` that follows the policy.

    Raises:
        InputError: The folder is not a run, the run needs code that was neither given nor trusted,
            or the policy remembers earlier slots (it has an LSTM or stacked frames).
    """
    return Controller(*deployable(run, trust, code))


class Controller:
    """Decides how much power each vehicle gets at a live station.

    Get one from `load`, and call `dispatch` in every slot. A controller keeps nothing between
    calls, so each call must describe the whole station.

    Attributes:
        slot_minutes: The length of a slot in minutes. A decision holds until its slot ends.
        timezone: The name of the time zone of the data that the policy was trained on.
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
        """Decide the power of each vehicle, from `time` until the end of the present slot.

        Input that is doubtful but usable, such as a stale price, gives a decision with a warning.
        The manual's page on the controller describes every field of a vehicle and every warning.

        Args:
            time: The present time, as a `datetime` or as text in ISO 8601.
            prices: The market prices per MWh up to now, without the tariff. Give a list with one
                price for each slot, whose last entry is for the present slot. Or give prices with
                their times, at any resolution: a list of `{"time": ..., "price": ...}` rows, a dict
                by time, or a pandas Series. Pass `None` if the site pays only a tariff.
            vehicles: A dict for each vehicle that is plugged in. It needs an `id`, `energy_kwh`
                (the energy that its battery still needs) and `departure`. It may have `max_kw`,
                `min_kw` and `arrival`. If there are no arrivals, the list is taken to be in order
                of arrival. A vehicle whose `full` is true gets nothing. In place of `energy_kwh`,
                it may have `soc` and `target_soc` in percent, and `capacity_kwh`. In the extended
                model it also has `delivered_kwh`, and its need and departure are what the driver
                stated, or `None`. The other fields are for habits (`past_stays`), circuits
                (`charger`, `phase`), taper (`tail_kw`, `tail_per_hour`), priorities (`priority`,
                `charge_now`), slow vehicles (`power_kw`, `granted_kw`, `measured_top_kw`) and a
                charger that does not answer (`silent`, `reserve_kw`).
            day_ahead: The day-ahead prices per MWh, for a policy that was trained with them. They
                take the same forms as `prices`, but a list starts with the present slot.
            month_peak_kw: The month's highest power so far in kW, for a policy that was trained
                with a demand charge.
            cap_kw: The most that all the chargers together may draw, in kW. It replaces the run's
                own cap.
            timezone: The name of the site's time zone, such as `"Europe/Berlin"`. It replaces the
                run's own.
            load: The building's load in kW, for a site with a building. It takes the same forms as
                `prices`, with `kw` in place of `price` in a row.
            solar: The solar power in kW, in the same forms as `load`.
            month_peaks_kw: For a site with `demand_charges`, the month's highest net import so far
                under each charge, in kW and in the order of the station file.
            format: `"ocpp16"` or `"ocpp201"`, to get charging profiles in that version of the Open
                Charge Point Protocol (OCPP). Each vehicle then needs a `connector`, and should have
                `transaction`, `volts`, `phases` and `unit`.
            reserved_kw: The most that chargers outside `vehicles` may draw, in kW, such as a free
                connector. This power is kept free under every limit.
            fuse_amps: The rating of the main fuse of each phase, in amperes. It replaces the run's
                own.
            phase_amps: The building's present current on the phases L1, L2 and L3, in amperes,
                without the chargers and the battery.
            battery_kwh: The energy that the site's battery holds now, in kWh.
            max_pauses: The number of times that a vehicle may be paused in one stay. Each vehicle
                then needs `pauses`, its count so far, and `granted_kw`, its power in the last
                answer.
            keep_minimum: Whether a vehicle that has finished still gets its charger's minimum
                power, if there is room for it.
            test_rates: Whether a vehicle that reports its `power_kw` is offered its `max_kw` once,
                to measure how fast it can charge.

        Returns:
            A dict. `kw` maps each vehicle's id to its power in kW, and `total_kw` is their sum.
                `until` is the end of the slot in ISO 8601, and `warnings` is a list of sentences
                about doubtful input. With a `format`, `profiles` has the charging profile of each
                id, and `reserve_kw` the most that this profile allows. With a battery, `battery_kw`
                is its power, which is positive if it is to charge. If vehicles report their power,
                `measured_top_kw` has each one's highest rate, which the next call should send back.

        Raises:
            InputError: The input is malformed or too large. The message names the field.
        """
        fields = {"time": time, "prices": prices, "vehicles": vehicles, "day_ahead": day_ahead}
        fields |= {"month_peak_kw": month_peak_kw, "cap_kw": cap_kw, "timezone": timezone}
        fields |= {"load": load, "solar": solar, "month_peaks_kw": month_peaks_kw, "format": format}
        fields |= {"reserved_kw": reserved_kw, "fuse_amps": fuse_amps, "phase_amps": phase_amps}
        fields |= {"battery_kwh": battery_kwh, "max_pauses": max_pauses}
        fields |= {"keep_minimum": keep_minimum, "test_rates": test_rates}
        return self._decider.decide(check_state(fields))
