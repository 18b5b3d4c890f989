"""The service's figures for Prometheus. No label holds the id of a vehicle or a driver."""

from collections.abc import Callable
from typing import Any

from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    generate_latest,
)

from evcs_torch.deploy._live_state import LiveState

_SECONDS = (0.01, 0.02, 0.03, 0.05, 0.1, 0.25, 1, 5)  # the upper ends of the histogram's buckets
_STATUSES = (200, 401, 408, 413, 422, 503)


class Metrics:
    """Counts calls, and holds the figures of the newest decision."""

    content_type = CONTENT_TYPE_LATEST

    def __init__(self) -> None:
        self._registry = CollectorRegistry()
        ProcessCollector(registry=self._registry)
        own: dict[str, Any] = {"namespace": "evcs", "registry": self._registry}
        self._calls = Counter("calls", "Calls to /dispatch, by HTTP status", ["status"], **own)
        for status in _STATUSES:  # a rate needs the 0 before the first
            self._calls.labels(status)
        self._seconds = Histogram("decision_seconds", "Time to decide", buckets=_SECONDS, **own)
        self._warnings = Counter("warnings", "Warnings in answers", **own)
        self._late = Counter("late_calls", "Calls that a newer one had overtaken", **own)
        self._sent = Counter("profiles_to_send", "Profiles that answers listed to send", **own)
        self._time = Gauge(
            "last_decision_timestamp_seconds", "The time of the last decision", **own
        )
        self._vehicles = Gauge("vehicles", "Vehicles in the last decision", **own)
        self._silent = Gauge(
            "silent_vehicles", "Vehicles in the last decision that were marked silent", **own
        )
        self._total = Gauge("granted_kilowatts", "total_kw of the last decision", **own)
        self._battery = Gauge("battery_kilowatts", "battery_kw of the last decision", **own)

    def watch(self, name: str, meaning: str, figure: Callable[[], float]) -> None:
        """Add a gauge whose figure is read at each scrape."""
        Gauge(name, meaning, namespace="evcs", registry=self._registry).set_function(figure)

    def count_call(self, status: int) -> None:
        self._calls.labels(status).inc()

    def count_decision(self, state: LiveState, answer: dict[str, Any], seconds: float) -> None:
        self._seconds.observe(seconds)
        self._warnings.inc(len(answer["warnings"]))
        if answer.get("late"):
            self._late.inc()
            return
        self._sent.inc(sum("profile" in entry for entry in answer.get("send", ())))
        self._time.set_to_current_time()
        self._vehicles.set(len(state.vehicles))
        self._silent.set(sum(vehicle.silent for vehicle in state.vehicles))
        self._total.set(answer["total_kw"])
        self._battery.set(answer.get("battery_kw", 0))

    def text(self) -> bytes:
        return generate_latest(self._registry)
