"""The service's connections. One that sends no request must not keep other callers out."""

import asyncio
from time import monotonic
from typing import Any

from uvicorn.protocols.http.h11_impl import H11Protocol

MOST_CONNECTIONS = 200  # each may hold a whole request in memory
IDLE_SECONDS = 5
_SPARE_CONNECTIONS = 20  # idle ones give way so that this many places stay free


class Connection(H11Protocol):
    """Closes itself unless a request's headers arrive in time, or if its place is needed.

    Uvicorn's own timeout starts only after a first response, and any single byte cancels it.
    """

    _timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._wait_for_request()
        if len(self.connections) > MOST_CONNECTIONS - _SPARE_CONNECTIONS:
            others = [each for each in self.connections - {self} if isinstance(each, Connection)]
            idle = [each for each in others if each.is_idle]
            if idle:
                min(idle, key=lambda each: each.idle_since).drop()

    def on_response_complete(self) -> None:
        self._wait_for_request()
        super().on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._timer:
            self._timer.cancel()
        super().connection_lost(exc)

    @property
    def is_idle(self) -> bool:
        """Whether it waits for a request, or for a caller who does not read the answers."""
        return self.cycle is None or self.cycle.response_complete or self.flow.write_paused

    def drop(self) -> None:
        """Close it, and free its place at once."""
        self.connections.discard(self)
        self.transport.abort()

    def _wait_for_request(self) -> None:
        if self._timer:
            self._timer.cancel()
        self.idle_since = monotonic()
        self._timer = self.loop.call_later(IDLE_SECONDS, self._drop_if_idle)

    def _drop_if_idle(self) -> None:
        if self.is_idle:
            self.drop()
        else:
            self._wait_for_request()
