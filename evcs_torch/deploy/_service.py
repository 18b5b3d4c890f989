"""The controller over HTTP."""

import asyncio
import gc
import json
import secrets
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from time import perf_counter
from typing import Any

from fastapi import FastAPI, Request, Response
from pydantic_core import to_json
from starlette.requests import ClientDisconnect

from evcs_torch._config import validate
from evcs_torch._errors import InputError
from evcs_torch._output import printable
from evcs_torch._version import __version__
from evcs_torch.deploy._decider import Decider
from evcs_torch.deploy._decision_log import DecisionLog
from evcs_torch.deploy._live_state import LiveState, NewState, check_state, read_json, read_state
from evcs_torch.deploy._memory._file import StateFile, StateFileError
from evcs_torch.deploy._memory._keeper import Keeper
from evcs_torch.deploy._metrics import Metrics
from evcs_torch.deploy._schema import (
    Decision,
    Forget,
    Forgotten,
    Health,
    Refusal,
    describe_requests,
)

MAX_REQUEST_BYTES = 4_000_000
_READ_SECONDS = 30
_LARGE_BLOCK_BYTES = 30_000_000
_OBJECTS_PER_COLLECTION = (
    20_000  # more than a call holds at once; by default it is interrupted often
)
_NO_TOKEN = "Give the header Authorization: Bearer TOKEN."
_REFUSALS: dict[int | str, dict[str, Any]] = {
    401: {"model": Refusal, "description": "The token is missing or wrong"},
    413: {"model": Refusal, "description": f"The request is over {MAX_REQUEST_BYTES:,} bytes"},
    422: {"model": Refusal, "description": "The request is malformed. The message names the field"},
    503: {"model": Refusal, "description": "The state file cannot be written"},
}


def service(
    decider: Decider, token: str | None, default_format: str | None, file: StateFile | None = None
) -> FastAPI:
    """Build the HTTP application that answers with the decider's limits."""
    # The pages that FastAPI would add load their scripts from another host.
    app = FastAPI(title="evcs serve", version=__version__, docs_url=None, redoc_url=None)
    # One at a time: Python would run no two at once, and each thread would keep its own memory.
    worker = ThreadPoolExecutor(1)
    worker.submit(_warm_up, decider).result()
    keeper = file and Keeper(decider, file)
    form = NewState if keeper else LiveState
    metrics, log = Metrics(), DecisionLog()
    metrics.watch(
        "dropped_log_lines",
        "Lines of the log that were lost because nothing read them",
        lambda: log.dropped,
    )

    def decide(request: Request, body: bytes) -> dict[str, Any]:
        started = perf_counter()
        state = read_state(body, "The body", _format(request) or default_format, form)
        if keeper and isinstance(state, NewState):
            answer = keeper.decide(state, body)
        else:
            answer = decider.decide(state)
        seconds = perf_counter() - started
        metrics.count_decision(state, answer, seconds)
        log.add(state, answer, seconds)
        return answer

    async def post(request: Request, work: Callable[[Request, bytes], dict[str, Any]]) -> Response:
        if not _may_call(request, token):
            return _refuse(401, _NO_TOKEN)
        try:
            async with asyncio.timeout(_READ_SECONDS):
                body = await _body(request)
        except (TimeoutError, ClientDisconnect):
            return _refuse(408, f"The body did not arrive within {_READ_SECONDS} seconds.")
        if body is None:
            return _refuse(413, f"The body is over the limit of {MAX_REQUEST_BYTES // 10**6} MB.")
        try:
            return _respond(200, await asyncio.wrap_future(worker.submit(work, request, body)))
        except InputError as error:
            return _refuse(422, str(error))
        except RecursionError:
            return _refuse(422, "A field of the body is nested too deeply.")
        except StateFileError as error:
            return _refuse(503, str(error))

    @app.get("/health")
    async def health() -> Health:
        return Health(slot_minutes=decider.site.slot_minutes, timezone=decider.timezone)

    @app.post("/dispatch", response_model=Decision, responses=_REFUSALS)
    async def dispatch(request: Request) -> Response:
        """Decide each vehicle's power, from `time` to the end of its slot."""
        response = await post(request, decide)
        metrics.count_call(response.status_code)
        return response

    @app.get("/metrics", response_class=Response)
    async def scrape(request: Request) -> Response:
        """The service's figures, in Prometheus's text format."""
        if not _may_call(request, token):
            return _refuse(401, _NO_TOKEN)
        return Response(metrics.text(), media_type=metrics.content_type)

    if file:
        metrics.watch("state_bytes", "The size of the state file", lambda: file.size_bytes)

        @app.post("/forget", response_model=Forgotten, responses=_REFUSALS)
        async def forget(request: Request) -> Response:
            """Erase all that the state file holds of one driver."""
            return await post(request, lambda _, body: {"stays": file.forget(_driver_in(body))})

    describe_requests(app.openapi(), form, bool(token))
    gc.freeze()  # or else a full collection now and then walks all of PyTorch, for a long while
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    return app


def _driver_in(body: bytes) -> str:
    fields = read_json(body, "The body")
    if not isinstance(fields, dict) or fields.keys() != {"driver"}:
        raise InputError('The body must be {"driver": ID}.')
    driver = validate(Forget, fields).driver
    if driver is None:
        raise InputError("driver must be text or a whole number.")
    return driver


def _warm_up(decider: Decider) -> None:
    """Make a first decision, so that the first caller does not wait for compilation."""
    # Once glibc has freed a block this large, it stops handing each call's arrays back to the
    # system, to fault them in again on the next.
    bytes(_LARGE_BLOCK_BYTES)
    now = datetime(2025, 1, 6, 12, tzinfo=UTC)
    vehicle = {"id": 1, "energy_kwh": 5, "departure": now + timedelta(hours=4)}
    fields = {"time": now, "prices": 1, "load": 0, "cap_kw": decider.site.max_kw}
    decider.decide(check_state(fields | {"vehicles": [vehicle]}))


def _may_call(request: Request, token: str | None) -> bool:
    if not token:
        return True
    scheme, _, given = request.headers.get("authorization", "").partition(" ")
    is_right = secrets.compare_digest(given.strip().encode("latin-1"), token.encode())
    return scheme.lower() == "bearer" and is_right


async def _body(request: Request) -> bytes | None:
    """Return the body, or None if it is too long, which is known without reading it all."""
    if int(request.headers.get("content-length", 0)) > MAX_REQUEST_BYTES:
        return None
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_REQUEST_BYTES:
            return None
    return bytes(body)


def _format(request: Request) -> str | None:
    """Return `format`, and refuse other parameters, since an ignored `cap_kw` would be unsafe."""
    for name in request.query_params.keys() - {"format"}:
        raise InputError(
            f"Unknown parameter '{name:.40}'. Only format goes in the address, and all else in "
            "the body."
        )
    return request.query_params.get("format")


def _respond(status: int, content: dict[str, Any]) -> Response:
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return Response(_as_json(content), status, headers, "application/json")


def _as_json(content: dict[str, Any]) -> bytes:
    """In ASCII, so that any id survives. Pydantic is several times as fast, but escapes nothing."""
    with suppress(ValueError):
        if (text := to_json(content)).isascii():
            return text
    return json.dumps(content).encode()


def _refuse(status: int, message: str) -> Response:
    return _respond(status, {"detail": printable(message[:1000])})
