"""Training the look-ahead network: a policy gradient on `PerVehicle`'s marginal costs."""

from typing import Any

import torch
from torch import Tensor

from evcs_torch.agents._episodic import tensor_env_of
from evcs_torch.agents._look_ahead_network import REACH_HOURS, LookAheadNetwork, LookAheadSpec
from evcs_torch.agents._marginal_cost import Trace, cost_of_waiting
from evcs_torch.agents._per_vehicle import Choices, PerVehicle, unmet_price
from evcs_torch.agents._stay_records import Episodes
from evcs_torch.data._forecast._stored import forecast_slots
from evcs_torch.envs._context import forecast_name
from evcs_torch.envs._tensor_env import StationEnv

_STEEPNESS = 3.0  # of the chance of charging, by the logit, in the gradient
_NEARNESS = 3.0  # by priority: how much the first vehicles refused count beyond the others


class LookAhead(PerVehicle):
    """A `PerVehicle` whose network starts as a planning rule and learns to correct it.

    The rule is that a vehicle charges now if the price forecast has fewer cheaper slots before its
    departure than it needs. The network learns how far to trust the forecast, and a correction for
    each vehicle. It looks up to 36 hours ahead. The recipe `per-vehicle` uses this class.

    It takes the same arguments as `PerVehicle`, and has the same attributes. Make its environment
    with `action="per-vehicle"`, `forecast=True` and `hold_peaks=True`.
    """

    network_class = LookAheadNetwork
    counts_every_step = False  # or a few stays that last for days would use up the budget

    def bytes_per_step(self) -> int:
        """Estimate the bytes that an update keeps for each step of each station."""
        reach = REACH_HOURS * 60 // tensor_env_of(self.env).site.slot_minutes
        return super().bytes_per_step() + 32 * reach

    def _network_spec(self, env: StationEnv, **common: Any) -> LookAheadSpec:
        ahead = forecast_slots(env.site.slot_minutes).tolist() if env.task.shows_forecast else []
        first = env.feature_names.index(forecast_name(ahead[0])) if ahead else 0
        columns, is_scaled = slice(first, first + len(ahead)), env.task.normalize
        return LookAheadSpec(
            **common,
            doubts_drivers=env.site.drivers != "exact",
            forecast_column=first,
            forecast_slots=ahead,
            forecast_mean=env.scaling.context_mean[columns] if is_scaled else [0] * len(ahead),
            forecast_std=env.scaling.context_std[columns] if is_scaled else [1] * len(ahead),
        )

    def _noise(self, obs: Tensor, random: torch.Generator) -> Tensor:
        noise, first = super()._noise(obs, random), self._spec.forecast_column
        noise[:, first : first + len(self._spec.forecast_slots)] = 0
        return noise

    def _loss(self, choices: Choices) -> Tensor:
        """Return minus the expected gain. Only close decisions move it, so a good start is kept."""
        logit, _ = self.policy.judge(self.policy.outlook(choices.obs), choices.vehicles)
        least, most = self.policy.bounds(choices.vehicles)
        stake = (most - least) * choices.vehicles.rate / self._spec.usual_rate
        return -(stake * choices.gain * torch.sigmoid(_STEEPNESS * logit)).mean()

    def _gains(self, env: StationEnv, episodes: Episodes, trace: Trace, priority: Tensor) -> Tensor:
        """Measure gains against the price of energy alone. Under a limit, priorities decide."""
        swing, station = env.scaling.price_per_mwh, episodes.station
        is_refused = trace.refused > 0
        # More energy for one vehicle is taken from whoever is next in line.
        ranks = priority.masked_fill(~is_refused, -1e9)
        first = torch.full_like(trace.price, -1e9)
        first = first.scatter_reduce(1, station.expand_as(ranks), ranks, "amax")
        nearness = (_NEARNESS * (ranks - first[:, station])).clamp(min=-30).exp()
        is_served = ~is_refused | (episodes.energy > 0)  # a twin of one that is not gets nothing
        trace = trace._replace(
            refused=trace.refused * nearness,
            closing_more=trace.closing_more * is_served,
            closing_less=trace.closing_less * is_served,
        )
        price = episodes.energy_price / swing
        gain = cost_of_waiting(trace, station, unmet_price(env), price)
        # So that calm days teach as much as costly ones. It looks only back, so it adds no bias.
        slots = torch.arange(1, len(price) + 1, device=price.device)[:, None]
        level = price.abs().cumsum(0) / slots + 1
        return gain * (level.median() / level)[:, station]
