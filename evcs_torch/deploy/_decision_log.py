"""One line of JSON on standard error for each decision."""

import json
import os
import re
import sys
from contextlib import suppress
from queue import Full, Queue
from threading import Thread
from typing import Any

from evcs_torch._output import printable
from evcs_torch.deploy._live_state import LiveState
from evcs_torch.deploy._warnings import NAME_LETTERS

_WAITING_LINES = 1000
_AS_THEY_ARE = ("until", "total_kw", "battery_kw", "late")


class DecisionLog:
    """Writes from a thread of its own, so that a log that nobody reads stops no decision.

    Attributes:
        dropped: How many lines were lost for that reason.
    """

    def __init__(self) -> None:
        self.dropped = 0
        self._lines = Queue[bytes](_WAITING_LINES)
        Thread(target=self._write_for_ever, daemon=True).start()

    def add(self, state: LiveState, answer: dict[str, Any], seconds: float) -> None:
        try:
            self._lines.put_nowait(f"{line_of(state, answer, seconds)}\n".encode())
        except Full:
            self.dropped += 1

    def _write_for_ever(self) -> None:
        while True:
            line = self._lines.get()
            # `sys.stderr` has a lock, which a blocked write would hold against the others.
            with suppress(OSError, ValueError):
                while line:
                    line = line[os.write(sys.stderr.fileno(), line) :]


def line_of(state: LiveState, answer: dict[str, Any], seconds: float) -> str:
    """A vehicle whose id would give away a driver's is named by its place in the call."""
    drivers = {vehicle.driver for vehicle in state.vehicles}
    aliases = {
        vehicle.id: f"vehicles.{place}"
        for place, vehicle in enumerate(state.vehicles)
        if str(vehicle.id) in drivers or (vehicle.driver and vehicle.driver in str(vehicle.id))
    }
    line = {"time": state.time.isoformat()}
    line |= {name: answer[name] for name in _AS_THEY_ARE if name in answer}
    by_vehicle: dict[str, Any] = {
        "kw": {aliases.get(name, name): kw for name, kw in answer["kw"].items()}
    }
    if "send" in answer:
        names = [entry["id"] for entry in answer["send"] if "id" in entry]
        by_vehicle["send"] = [aliases.get(name, name) for name in names]
    warnings = [_with_aliases(warning, aliases) for warning in answer["warnings"]]
    return json.dumps(line | by_vehicle | {"warnings": warnings, "ms": round(1000 * seconds, 1)})


def _with_aliases(warning: str, aliases: dict[str | int, str]) -> str:
    """A warning lists ids after a colon, as `about_vehicles` writes them."""
    as_listed = {printable(f"{name!s:.{NAME_LETTERS}}"): alias for name, alias in aliases.items()}
    found = sorted((name for name in as_listed if name in warning), key=len, reverse=True)
    if not found:
        return warning
    listed = rf"(?<=[:,] )({'|'.join(map(re.escape, found))})(?=, | and |\.$)"
    return re.sub(listed, lambda match: as_listed[match[1]], warning)
