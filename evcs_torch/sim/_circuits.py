"""Circuits, as a part of a site: how loaded they are, and what they let through to each vehicle.

Tables have the circuits on their first axis. They hold whole numbers in float64, in which sums of
weighted energies are still exact.
"""

import torch
from torch import Tensor

from evcs_torch.sim._amounts import rounded_up, truncated
from evcs_torch.sim._state import CIRCUIT_WEIGHT_UNIT, WIRING, Circuits, State


def weights(circuits: Circuits, state: State) -> Tensor:
    """(circuits, num_envs, ports) each vehicle's weight on each, in `CIRCUIT_WEIGHT_UNIT`."""
    return circuits.weights[:, state.vehicles[:, WIRING].long()]


def limits(state: State) -> Tensor:
    """(circuits, num_envs) the most that each weighted sum may be in this slot."""
    return state.circuit_limits.T.double() * CIRCUIT_WEIGHT_UNIT


def left_by(circuits: Circuits, state: State, energy: Tensor) -> Tensor:
    """(circuits, num_envs) what is left of `limits` once the vehicles have taken `energy`."""
    return limits(state) - (weights(circuits, state) * energy).sum(2)


def carried(circuits: Circuits, state: State, taken: Tensor, wish: Tensor, order: Tensor) -> Tensor:
    """Return each vehicle's energy, once each in `order` has taken what its circuits have left.

    The result is (num_envs, ports). Each vehicle has `taken` already, and wants `wish` in all. One
    round serves every vehicle whose circuits can carry its wish and the wishes of all who are ahead
    of it. That fills at least one circuit, whose other vehicles then get nothing more in the next
    round. No round can overload a circuit.
    """
    weight = circuits.weights[:, state.vehicles[:, WIRING].long().gather(1, order)]
    divisor = weight.masked_fill(weight == 0, torch.inf)  # a circuit limits only its own vehicles
    given = taken.gather(1, order).double()
    wanted = (wish - taken).clamp(min=0).gather(1, order).double()
    room = (limits(state) - (weight * given).sum(2))[..., None]
    for turn in range(circuits.rounds):
        if turn:
            wanted = (wanted - _excess(weight * wanted - room, divisor, wish)).clamp(min=0)
        excess = _excess((weight * wanted).cumsum(2) - room, divisor, wish)
        granted = (wanted - excess).clamp(min=0)
        given, wanted = given + granted, wanted - granted
        room = room - (weight * granted).sum(2, keepdim=True)
    return torch.zeros_like(wish).scatter(1, order, truncated(given, wish))


def _excess(overload: Tensor, divisor: Tensor, like: Tensor) -> Tensor:
    """(num_envs, ports) what each must give up to take the `overload` off all its circuits."""
    return rounded_up((overload / divisor).amax(0).clamp(min=0), like)


def load(circuits: Circuits, state: State, energy: Tensor) -> Tensor:
    """(num_envs, ports) the share of its fullest circuit that the vehicles' `energy` would take."""
    weight = weights(circuits, state)
    shares = (weight * energy).sum(2) / limits(state).clamp(min=CIRCUIT_WEIGHT_UNIT)
    return (shares[..., None] * (weight > 0)).amax(0)


def left_for_the_battery(circuits: Circuits, state: State, energy: Tensor) -> Tensor:
    """(num_envs,) what the main fuses have left for the whole site, beside the vehicles."""
    share = circuits.site_share[:, None]
    left = left_by(circuits, state, energy).clamp(min=0) / share.clamp(min=1)
    return left.masked_fill(share == 0, torch.inf).amin(0)
