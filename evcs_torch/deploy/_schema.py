"""What `/openapi.json` says of the service's requests and answers."""

from datetime import datetime
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from evcs_torch._version import __version__
from evcs_torch.deploy._live_state import FORMATS, LiveState
from evcs_torch.deploy._ocpp import Charger
from evcs_torch.deploy._values import Name

_SCHEMAS = "#/components/schemas/"


class Command(BaseModel):
    """One thing to send: a vehicle's profile, or the battery's power."""

    id: str | int | None = None
    profile: dict[str, Any] | None = None
    battery_kw: float | None = None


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
    measured_top_kw: dict[str, float | None] | None = Field(
        None, description="For each id with a power_kw: the most that it draws, if that is known"
    )
    send: list[Command] | None = Field(
        None, description="With a state file and a format: what must be sent, in this order"
    )
    late: bool | None = Field(None, description="True if a newer call has overtaken this one")
    until: datetime = Field(description="The end of the slot")
    warnings: list[str]


class Health(BaseModel):
    status: str = "ok"
    version: str = __version__
    slot_minutes: int
    timezone: str


class Forget(BaseModel):
    model_config = ConfigDict(extra="forbid")

    driver: Name


class Forgotten(BaseModel):
    stays: int = Field(description="How many finished stays were erased")


class Refusal(BaseModel):
    detail: str


def describe_requests(openapi: dict[str, Any], form: type[LiveState], has_token: bool) -> None:
    """A body is read as `evcs dispatch` reads a file, so FastAPI knows nothing of it."""
    state = form.model_json_schema(ref_template=_SCHEMAS + "{model}")
    schemas = state.pop("$defs") | {"State": state | {"additionalProperties": False}}
    schemas["Vehicle"]["properties"] |= Charger.model_json_schema()["properties"]
    schemas["Vehicle"]["required"].remove("energy_kwh")
    schemas["Vehicle"]["anyOf"] = [
        {"required": ["energy_kwh"]},
        {"required": ["soc", "capacity_kwh"]},
    ]
    openapi["components"]["schemas"] |= schemas

    paths = openapi["paths"]
    bodies = {"/dispatch": {"$ref": _SCHEMAS + "State"}, "/forget": Forget.model_json_schema()}
    for path in bodies.keys() & paths.keys():
        content = {"application/json": {"schema": bodies[path]}}
        paths[path]["post"]["requestBody"] = {"required": True, "content": content}
    formats = {"type": "string", "enum": list(FORMATS)}
    paths["/dispatch"]["post"]["parameters"] = [
        {"name": "format", "in": "query", "schema": formats}
    ]
    if has_token:
        openapi["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        for path in paths.keys() - {"/health"}:
            for operation in paths[path].values():
                operation["security"] = [{"token": []}]
