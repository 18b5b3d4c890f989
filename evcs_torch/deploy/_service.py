"""The controller over HTTP."""

import asyncio
import gc
import json
import secrets
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from typing import Any

from fastapi import FastAPI, Request, Response
from pydantic import BaseModel, Field
from starlette.requests import ClientDisconnect

from evcs_torch._errors import InputError
from evcs_torch._output import printable
from evcs_torch._version import __version__
from evcs_torch.deploy._decider import Decider
from evcs_torch.deploy._live_state import FORMATS, LiveState, check_state, read_state
from evcs_torch.deploy._ocpp import Charger

MAX_REQUEST_BYTES = 4_000_000
_READ_SECONDS = 30
_LARGE_BLOCK_BYTES = 30_000_000
_SCHEMAS = "#/components/schemas/"


class Decision(BaseModel):
    kw: dict[str, float] = Field(description="The power for each vehicle's id")
    total_kw: float
    profiles: dict[str, dict[str, Any]] | None = Field(
        None, description="With a format: the payload of SetChargingProfile for each id"
    )
    reserve_kw: dict[str, float] | None = Field(
        None, description="With a format: the most that each id's profile lets its charger draw"
    )
    battery_kw: float | None = Field(
        None, description="With a battery: positive if it is to charge"
    )
    until: datetime = Field(description="The end of the slot")
    warnings: list[str]


class Health(BaseModel):
    status: str = "ok"
    version: str = __version__
    slot_minutes: int
    timezone: str


class Refusal(BaseModel):
    detail: str


def service(decider: Decider, token: str | None, default_format: str | None) -> FastAPI:
    """Build the HTTP application that answers with the decider's limits."""
    # The pages that FastAPI would add load their scripts from another host.
    app = FastAPI(title="evcs serve", version=__version__, docs_url=None, redoc_url=None)
    # One at a time: Python would run no two at once, and each thread would keep its own memory.
    worker = ThreadPoolExecutor(1)
    worker.submit(_warm_up, decider).result()
    refusals = {
        401: "The token is missing or wrong",
        413: f"Over {MAX_REQUEST_BYTES:,} bytes",
        422: "Malformed; the message names the field",
    }

    @app.get("/health")
    async def health() -> Health:
        return Health(slot_minutes=decider.site.slot_minutes, timezone=decider.timezone)

    @app.post(
        "/dispatch",
        response_model=Decision,
        responses={
            code: {"model": Refusal, "description": text} for code, text in refusals.items()
        },
    )
    async def dispatch(request: Request) -> Response:
        """Decide each vehicle's power, from `time` to the end of its slot."""
        if token and not _has_token(request, token):
            return _refuse(401, "Give the header Authorization: Bearer TOKEN.")
        try:
            async with asyncio.timeout(_READ_SECONDS):
                body = await _body(request)
        except (TimeoutError, ClientDisconnect):
            return _refuse(408, f"The body did not arrive within {_READ_SECONDS} seconds.")
        if body is None:
            return _refuse(413, f"The body is over the limit of {MAX_REQUEST_BYTES // 10**6} MB.")
        try:
            asked = _format(request) or default_format
            work = worker.submit(lambda: decider.decide(read_state(body, "The body", asked)))
            return _respond(200, await asyncio.wrap_future(work))
        except InputError as error:
            return _refuse(422, str(error))
        except RecursionError:
            return _refuse(422, "A field of the body is nested too deeply.")

    _describe_the_request(app.openapi(), bool(token))
    gc.freeze()  # or else a full collection now and then walks all of PyTorch, for a long while
    return app


def _warm_up(decider: Decider) -> None:
    """So that the first caller does not wait for anything to be compiled."""
    # Once glibc has freed a block this large, it stops handing each call's arrays back to the
    # system, to fault them in again on the next.
    bytes(_LARGE_BLOCK_BYTES)
    now = datetime(2025, 1, 6, 12, tzinfo=UTC)
    vehicle = {"id": 1, "energy_kwh": 5, "departure": now + timedelta(hours=4)}
    fields = {"time": now, "prices": 1, "load": 0, "cap_kw": decider.site.max_kw}
    decider.decide(check_state(fields | {"vehicles": [vehicle]}))


def _has_token(request: Request, token: str) -> bool:
    scheme, _, given = request.headers.get("authorization", "").partition(" ")
    is_right = secrets.compare_digest(given.strip().encode("latin-1"), token.encode())
    return scheme.lower() == "bearer" and is_right


async def _body(request: Request) -> bytes | None:
    """None if it is too long, which is known without reading it all."""
    if int(request.headers.get("content-length", 0)) > MAX_REQUEST_BYTES:
        return None
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_REQUEST_BYTES:
            return None
    return bytes(body)


def _format(request: Request) -> str | None:
    """Any other parameter is refused, since a `cap_kw` that was ignored would be no cap."""
    for name in request.query_params.keys() - {"format"}:
        raise InputError(f"Unknown parameter '{name:.40}'. All but format go in the body.")
    return request.query_params.get("format")


def _respond(status: int, content: dict[str, Any]) -> Response:
    # In ASCII, so that any id survives.
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return Response(json.dumps(content), status, headers, "application/json")


def _refuse(status: int, message: str) -> Response:
    return _respond(status, {"detail": printable(message[:1000])})


def _describe_the_request(openapi: dict[str, Any], has_token: bool) -> None:
    """The body is read as `evcs dispatch` reads a file, so FastAPI knows nothing of it."""
    state = LiveState.model_json_schema(ref_template=_SCHEMAS + "{model}")
    schemas = state.pop("$defs") | {"State": state | {"additionalProperties": False}}
    schemas["Vehicle"]["properties"] |= Charger.model_json_schema()["properties"]
    openapi["components"]["schemas"] |= schemas
    operation = openapi["paths"]["/dispatch"]["post"]
    content = {"application/json": {"schema": {"$ref": _SCHEMAS + "State"}}}
    operation["requestBody"] = {"required": True, "content": content}
    formats = {"type": "string", "enum": list(FORMATS)}
    operation["parameters"] = [{"name": "format", "in": "query", "schema": formats}]
    if has_token:
        openapi["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        operation["security"] = [{"token": []}]
