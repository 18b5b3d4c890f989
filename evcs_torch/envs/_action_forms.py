"""The forms that an action can take, and what each asks of the simulator."""

import numpy as np
from gymnasium import spaces

from evcs_torch._errors import InputError
from evcs_torch.data._site import Site
from evcs_torch.envs._actions import BATTERY_LEVELS
from evcs_torch.envs._scaling import Scaling
from evcs_torch.envs._task import Task
from evcs_torch.sim._state import Rules
from evcs_torch.sim._units import slot_energy


def action_space(task: Task, scaling: Scaling, ports: int) -> spaces.Space:
    """Return one station's action space. A battery adds a number, a row or more levels."""
    if task.action == "levels":
        return spaces.Discrete(level_count(task, scaling))
    if task.action == "per-vehicle":
        return spaces.Box(-1, 1, (ports + scaling.battery, 2), np.float32)
    ranges = {
        "total": (0, scaling.ports),
        "scaled-total": (-1, 2 * scaling.ports / scaling.vehicles - 1),
    }
    columns = [ranges.get(task.action, (-1, 1)), *[(-1, 1)] * scaling.battery]
    return spaces.Box(*np.array(columns, np.float32).T)


def level_count(task: Task, scaling: Scaling) -> int:
    """How many actions the form `levels` has."""
    return task.levels * (BATTERY_LEVELS if scaling.battery else 1)


def with_action_form(rules: Rules, site: Site, task: Task, scaling: Scaling) -> Rules:
    """Set how the simulator reads an action, and how it hands out a total."""
    if task.is_smoothed:
        if rules.least or site.whole_slots:
            raise InputError(
                f"The rule '{task.priority}' gives many vehicles a small share each, so it needs "
                "chargers that take any power: min_kw = 0, pausing = true and whole_slots = false."
            )
        rules = rules._replace(smoothed=True)
    if task.action == "levels":
        return rules._replace(action_scale=1 / (task.levels - 1), action_offset=0.0)
    if task.action == "laxity-level":  # `total_below_level` turns it into an energy
        return rules._replace(action_scale=1.0, action_offset=0.0, raw_total=True)
    one_vehicle = float(slot_energy(site, scaling.rate_kw))
    if task.action == "total":
        return rules._replace(action_scale=one_vehicle, action_offset=0.0, raw_total=True)
    if task.action == "scaled-total":  # so that a recipe's noise and learning rate suit it too
        half = one_vehicle * scaling.vehicles / 2
        return rules._replace(action_scale=half, action_offset=half, raw_total=True)
    return rules
