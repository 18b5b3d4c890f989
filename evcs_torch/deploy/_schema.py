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
    kw: dict[str, float] = Field(description="The power for each vehicle's id, in kW")
    total_kw: float = Field(description="The power of all the vehicles together, in kW")
    profiles: dict[str, dict[str, Any]] | None = Field(
        None,
        description="The payload of OCPP's SetChargingProfile for each id. "
        "It is present if the call gives a format.",
    )
    reserve_kw: dict[str, float] | None = Field(
        None,
        description="The most that each id's profile lets its charger draw, in kW. "
        "It is present if the call gives a format.",
    )
    battery_kw: float | None = Field(
        None,
        description="The power of the site's battery in kW, if it has one. Charging is positive.",
    )
    measured_top_kw: dict[str, float | None] | None = Field(
        None,
        description="The highest rate in kW of each vehicle that reports a power_kw, "
        "or null while that is unknown. Send it back in the next call.",
    )
    send: list[Command] | None = Field(
        None,
        description="The commands to send, in this order. "
        "It is present if the service has a state file and the call gives a format.",
    )
    late: bool | None = Field(
        None,
        description="True if a call for a later time has already been answered. Send nothing then.",
    )
    until: datetime = Field(description="The end of the slot, until which the decision holds")
    warnings: list[str] = Field(description="A sentence for each doubtful part of the input")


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
    """Add the request bodies to the schema. FastAPI cannot, since we parse each body ourselves."""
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
