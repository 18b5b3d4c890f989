"""One station as a PettingZoo `ParallelEnv`, with an agent for each charger."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from pettingzoo import ParallelEnv

from evcs_torch._errors import InputError
from evcs_torch.envs._gymnasium import METADATA
from evcs_torch.envs._resets import episode_choice
from evcs_torch.envs._tensor_env import StationEnv
from evcs_torch.sim._state import STAY, WIRING

BATTERY = "battery"
# What an agent sees of its own vehicle. Each is a member of `Vehicles`.
OWN_FEATURES = ("present", "energy_kwh", "hours_left", "laxity_hours", "most_kw")
_HOURS_PER_SCORE = 24.0  # of laxity, so that long stays keep within the range of a score
_HIGHEST = float(np.finfo(np.float32).max)


class ChargersEnv(ParallelEnv):
    """The agents work together: each gets the station's reward, and all end with its episode.

    Build it with `make_pettingzoo`.

    Attributes:
        feature_names: The name of each column of an agent's observation.
        tensor_env: The station, as a batch of one.
    """

    def __init__(self, station: StationEnv) -> None:
        self.metadata = {"name": "evcs_torch_v0", **METADATA}
        self.tensor_env, self.render_mode = station, station.render_mode
        self._chargers, self._has_battery = _charger_names(station), bool(station.site.battery)
        self.possible_agents = self._chargers + [BATTERY] * self._has_battery
        self.agents: list[str] = []
        self.feature_names = (*(f"own_{name}" for name in OWN_FEATURES), *station.feature_names)
        self.observation_spaces = {
            agent: spaces.Box(-_HIGHEST, _HIGHEST, (len(self.feature_names),))
            for agent in self.possible_agents
        }
        self.action_spaces = {agent: spaces.Box(-1, 1, (1,)) for agent in self.possible_agents}
        self._own = np.zeros((len(self.possible_agents), len(OWN_FEATURES)), np.float32)
        self._shared = np.zeros(len(station.feature_names), np.float32)
        self.state_space = spaces.Box(-_HIGHEST, _HIGHEST, self.state().shape)
        self._agent_of_stay: dict[int, int] = {}
        self._port_of_agent: dict[int, int] = {}
        self._next_obs: torch.Tensor | None = None  # of the episode that the batch has begun

    def observation_space(self, agent: str) -> spaces.Box:
        """The agent's own vehicle, and then the station's observation."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Box:
        """From -1 for no power to 1 for the top rate. The battery discharges below 0."""
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, np.ndarray], dict[str, dict[str, Any]]]:
        """Begin an episode. The options `day` and `station` choose one."""
        chosen = episode_choice(options)
        obs = self._next_obs
        if obs is None or seed is not None or chosen:
            obs = self.tensor_env.reset(seed=seed, options=chosen)[0]
        self.agents, self._agent_of_stay, self._next_obs = self.possible_agents[:], {}, None
        self._plug_in()
        day = int(self.tensor_env.day)
        return self._observations(obs), {agent: {"day": day} for agent in self.agents}

    def step(self, actions: Mapping[str, Any]) -> tuple[dict[str, Any], ...]:
        """Play one slot. Each info has the agent's own `power_kw`, and the station's figures."""
        if not self.agents:
            raise RuntimeError("Call reset() first.")
        action = self._station_action(actions)
        obs, reward, terminated, _, info = self.tensor_env.step(action, details=True)
        agents, has_ended = self.agents, bool(terminated)
        infos = self._infos(info)
        if has_ended:
            self.agents, self._port_of_agent, self._next_obs, obs = [], {}, obs, info["final_obs"]
        else:
            self._plug_in()
        results = (dict.fromkeys(agents, each) for each in (reward.item(), has_ended, False))
        return self._observations(obs), *results, infos

    def state(self) -> np.ndarray:
        """For a central critic: every agent's own features in turn, and then the station's."""
        return np.append(self._own, self._shared)

    def render(self) -> np.ndarray | None:
        """A picture of the episode so far."""
        return self.tensor_env.render() if self.render_mode else None

    def _plug_in(self) -> None:
        """Give each new vehicle its own charger, if that is known, or else the first free one."""
        state, site = self.tensor_env.state, self.tensor_env.site
        rows = state.vehicles[0, :, : int(state.count)].cpu()
        stays, listed = rows[STAY].tolist(), len(site.wiring.chargers)
        plugged = {stay: self._agent_of_stay[stay] for stay in self._agent_of_stay.keys() & stays}
        for port, stay in enumerate(stays):
            column = int(rows[WIRING, port]) if site.has_circuits else listed
            wanted = [column] * (column < listed) + [*range(listed, len(self._chargers))]
            free = [agent for agent in wanted if agent not in plugged.values()]
            if stay not in plugged and free:
                plugged[stay] = free[0]
        self._agent_of_stay = plugged
        self._port_of_agent = {plugged[s]: port for port, s in enumerate(stays) if s in plugged}

    def _observations(self, obs: torch.Tensor) -> dict[str, np.ndarray]:
        vehicles = self.tensor_env.vehicles
        by_port = torch.stack([getattr(vehicles, name)[0].float() for name in OWN_FEATURES], 1)
        self._own[:], self._shared = 0, obs[0].cpu().numpy()
        for agent, port in self._port_of_agent.items():
            self._own[agent] = by_port[port].cpu().numpy()
        return {
            name: np.append(own, self._shared)
            for name, own in zip(self.possible_agents, self._own, strict=True)
        }

    def _station_action(self, actions: Mapping[str, Any]) -> torch.Tensor:
        """Join the agents' actions. A vehicle that gets no action charges at once."""
        if strangers := actions.keys() - set(self.possible_agents):
            raise InputError(f"There is no agent {min(map(str, strangers))!r}.")
        ports = self.tensor_env.ports
        action = torch.ones(1, ports + self._has_battery, 2)
        # Where a limit binds, the least lax are served first.
        action[0, :ports, 1] = -self.tensor_env.vehicles.laxity_hours[0].cpu() / _HOURS_PER_SCORE
        for agent, port in self._port_of_agent.items():
            action[0, port, 0] = _number(actions.get(self._chargers[agent], 1.0))
        if self._has_battery:
            action[0, ports, 0] = _number(actions.get(BATTERY, 0.0))
        return action

    def _infos(self, info: dict[str, Any]) -> dict[str, dict[str, float]]:
        figures = {name: info[name].item() for name in self.tensor_env.figures}
        figures["station_power_kw"], vehicle_kw = figures["power_kw"], info["step"].vehicle_kw[0]
        power_kw = dict.fromkeys(self.agents, 0.0)
        for agent, port in self._port_of_agent.items():
            power_kw[self._chargers[agent]] = vehicle_kw[port].item()
        if self._has_battery:
            power_kw[BATTERY] = info["battery_kw"].item()
        return {agent: figures | {"power_kw": kw} for agent, kw in power_kw.items()}


def _charger_names(station: StationEnv) -> list[str]:
    """Name the chargers that the site lists, and as many more as its other vehicles may need."""
    site = station.site
    names = [f"charger_{name}" for name in site.wiring.chargers]
    is_mix = len(station.stations) > 1  # then `site` is only that of the first station
    if names and not (station.scaling.unwired_chargers or site.ports or is_mix):
        return names
    spare = (site.ports if site.ports and not is_mix else station.ports) - len(names)
    spare = max(spare, len(station.scaling.unwired_chargers))
    return names + [f"{'spare' if names else 'charger'}_{number}" for number in range(spare)]


def _number(action: Any) -> float:
    values = np.asarray(action, float)
    if values.size != 1 or np.isnan(values).any():
        raise InputError(f"An agent's action is one number from -1 to 1, not {action!r:.80}.")
    return values.item()
