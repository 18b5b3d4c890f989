"""The limits of an ACN-Sim network as a site's cap and circuits."""

from typing import Any

import numpy as np

from evcs_torch.data._circuits import Circuit

_WIDEST_ARC = np.radians(30)  # of one row, which then gives up at most 3.4% of a limit
_ROUNDING = 1e-9


def limits_of(network: Any) -> tuple[list[float], tuple[Circuit, ...]]:
    """The kW of each limit on the plain sum of all ports, and the other limits as circuits.

    ACN-Sim limits the size of a sum of currents with phase angles. Each such circle becomes the
    chords of the arc that the sum can point along, so whatever the rows allow lies within it.
    """
    caps_kw, circuits = [], []
    amps_per_kw = np.exp(1j * np.radians(network.phases)) * 1000 / network.voltages
    for row, limit_amps in zip(network.constraint_matrix, network.constraint_limits, strict=True):
        currents = row * amps_per_kw
        if not currents.any() or not np.isfinite(limit_amps):
            continue
        limit_kw = limit_amps / np.abs(currents).max()
        if (currents == currents[0]).all():
            caps_kw.append(limit_kw)
            continue
        for weights in _chords(currents / np.abs(currents).max()):
            chargers = {name: w for name, w in zip(network.station_ids, weights, strict=True) if w}
            circuits.append(Circuit.model_construct(name="", limit_kw=limit_kw, chargers=chargers))
    return caps_kw, tuple(circuits)


def _chords(currents: np.ndarray) -> list[list[float]]:
    """Weights, for rows whose sums are at most 1 only if the size of the currents' sum is too."""
    angles = np.sort(np.angle(currents[currents != 0]))
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    first, arc = angles[(gaps.argmax() + 1) % len(angles)], 2 * np.pi - gaps.max()
    arc = arc if arc < np.pi else 2 * np.pi  # or else the sum can point anywhere
    count = max(int(np.ceil(arc / _WIDEST_ARC - _ROUNDING)), 1)
    middles = first + (np.arange(count) + 0.5) * arc / count
    along = (currents * np.exp(-1j * middles[:, None])).real / np.cos(arc / count / 2)
    return np.where(along > _ROUNDING, along, 0.0).tolist()
