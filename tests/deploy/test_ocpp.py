"""Profiles, against the official schemas and a charge point of the `ocpp` package."""

import asyncio
import json
from decimal import Decimal
from importlib import import_module
from importlib.resources import files

import jsonschema
import pandas as pd
import pytest
import websockets
from hypothesis import given
from hypothesis import strategies as st
from live_site import NOW, car, constant_policy
from ocpp.charge_point import camel_to_snake_case, snake_to_camel_case
from ocpp.routing import on

from evcs_torch import InputError
from evcs_torch.cli._main import main

SCHEMAS = {"ocpp16": "v16/schemas/SetChargingProfile.json"}
SCHEMAS["ocpp201"] = "v201/schemas/SetChargingProfileRequest.json"


@pytest.fixture(scope="module")
def controllers(tmp_path_factory):
    levels = {"lazy": -1, "slow": -0.8, "eager": 1}
    return {name: constant_policy(tmp_path_factory.mktemp(name), levels[name]) for name in levels}


def plugged(name="A", energy_kwh=10, leaves="18:00", **more):
    charger = {"connector": 1, "transaction": 7, "volts": 230, "phases": 1, "unit": "A"}
    return car(name, energy_kwh, leaves, **charger | more)


def limits(payload):
    """Now, and in the fallback."""
    if "csChargingProfiles" in payload:
        schedule = payload["csChargingProfiles"]["chargingSchedule"]
    else:
        (schedule,) = payload["chargingProfile"]["chargingSchedule"]
    return [period["limit"] for period in schedule["chargingSchedulePeriod"]]


def assert_valid(payload, version):
    """In decimals, since 6.1 is no multiple of 0.1 in floating point."""
    text = files("ocpp").joinpath(SCHEMAS[version]).read_text("utf-8-sig")
    schema = json.loads(text, parse_float=Decimal)
    exact = json.loads(json.dumps(payload), parse_float=Decimal)
    jsonschema.validators.validator_for(schema)(schema).validate(exact)


def test_a_payload_in_full(controllers):
    vehicle = plugged(energy_kwh=1, leaves="10:15", connector=2, stack_level=1)
    decision = controllers["lazy"].dispatch("2024-01-02T10:05Z", 30, [vehicle], format="ocpp16")
    periods = [
        {"startPeriod": 0, "limit": 26.0, "numberPhases": 1},  # 6 kW is 26.09 A
        {"startPeriod": 17 * 60, "limit": 34.7, "numberPhases": 1},  # 8 kW is 34.78 A
    ]
    assert decision["profiles"]["A"] == {
        "connectorId": 2,
        "csChargingProfiles": {
            "chargingProfileId": 102,
            "transactionId": 7,
            "stackLevel": 1,
            "chargingProfilePurpose": "TxProfile",
            "chargingProfileKind": "Absolute",
            "chargingSchedule": {
                "startSchedule": "2024-01-02T09:58:00Z",
                "chargingRateUnit": "A",
                "chargingSchedulePeriod": periods,
            },
        },
    }
    assert (decision["kw"], decision["warnings"]) == ({"A": 5.98}, [])


@given(
    vehicles=st.lists(
        st.tuples(
            st.floats(0, 40),
            st.sampled_from(["09:00", "10:15", "11:00", "18:00"]),
            st.floats(0, 22),
            st.sampled_from([120, 208, 230]),
            st.integers(1, 3),
            st.sampled_from("AW"),
            st.sampled_from([0, 2.3]),
        ),
        max_size=8,
    ),
    cap_kw=st.floats(0, 60),
    policy=st.sampled_from(["lazy", "slow", "eager"]),
    version=st.sampled_from(list(SCHEMAS)),
)
def test_every_limit_can_be_signalled_and_all_hold_the_cap(
    controllers, vehicles, cap_kw, policy, version
):
    keys = "energy_kwh", "leaves", "max_kw", "volts", "phases", "unit", "min_kw"
    rows = [plugged(n, **dict(zip(keys, each, strict=True))) for n, each in enumerate(vehicles)]
    decision = controllers[policy].dispatch(NOW, 30, rows, cap_kw=cap_kw, format=version)
    totals_kw, room_kw, stopped = [0, 0], cap_kw, []
    for row in rows:
        payload, kw_per_amp = decision["profiles"][row["id"]], row["volts"] * row["phases"] / 1000
        assert_valid(payload, version)
        least_kw = max(6 * kw_per_amp, min(row["min_kw"], row["max_kw"]))
        now, later = (
            each * (kw_per_amp if row["unit"] == "A" else 1e-3) for each in limits(payload)
        )
        for period, kw in enumerate((now, later)):
            assert kw == 0 or least_kw - 1e-6 <= kw <= max(row["max_kw"], least_kw + 0.07) + 1e-6
            totals_kw[period] += kw
        assert decision["kw"][row["id"]] == pytest.approx(min(now, row["max_kw"]), abs=1e-6)
        room_kw -= least_kw + 0.07  # a tenth of an amp
        stopped += [row] * (later == 0 and row["energy_kwh"] > 0.01 and row["max_kw"] > 0.01)
    assert max(totals_kw) <= cap_kw + 1e-6
    assert not stopped or (room_kw < 0 and "no room for a fallback" in str(decision["warnings"]))


def test_a_policy_that_knows_no_minimum_still_fills_every_vehicle(controllers):
    need_kwh = {"A": 9.0, "B": 4.0, "C": 0.3}
    for time in pd.date_range(NOW, periods=16, freq="15min"):
        rows = [plugged(name, kwh, "14:00", phases=3) for name, kwh in need_kwh.items()]
        decision = controllers["slow"].dispatch(time, 30, rows, cap_kw=9, format="ocpp16")
        for name, payload in decision["profiles"].items():
            need_kwh[name] = max(need_kwh[name] - limits(payload)[0] * 0.69 / 4, 0)
    assert max(need_kwh.values()) < 0.02  # a tenth of an amp for one slot


def test_the_fallback_fills_in_time_under_the_cap_and_spares_a_billed_peak(tmp_path):
    controller = constant_policy(tmp_path, -1, demand_charge_per_kw=10, connection_kw=100)
    rows = [plugged("A", 15, "13:15", unit="W"), plugged("B", 1, unit="W"), plugged("full", 0)]

    def fallbacks(load):
        decision = controller.dispatch(NOW, 30, rows, load=load, format="ocpp201")
        return [limits(payload)[1] for payload in decision["profiles"].values()]

    assert fallbacks([20, 20]) == [5000, 1380, 0]  # 15 kWh in 3 hours, and 6 A
    assert fallbacks([95, 20]) == [3620, 1380, 0]  # the building may draw 95 kW again


def test_what_is_missing_is_taken_so_that_the_cap_holds(controllers):
    vehicle = car(connector=1)
    decision = controllers["eager"].dispatch(
        NOW, 30, [vehicle], cap_kw=7.2, reserved_kw=0, format="ocpp201"
    )
    payload = decision["profiles"]["A"]
    assert_valid(payload, "ocpp201")
    assert limits(payload) == [10, 10] and len(decision["warnings"]) == 2
    assert payload["chargingProfile"]["chargingProfilePurpose"] == "TxDefaultProfile"


@pytest.mark.parametrize(
    ("version", "change", "message"),
    [
        ("ocpp16", {"connector": None}, "vehicles.0: 'connector' is missing"),
        ("ocpp16", {"connector": 0}, "connector = 0"),
        ("ocpp16", {"transaction": "abc"}, "transaction = 'abc': must be a whole number"),
        ("ocpp201", {"transaction": "x" * 37}, "36 characters"),
        ("ocpp16", {"phases": 4}, "phases = 4"),
        ("ocpp16", {"volts": 0.23}, "volts = 0.23"),
        ("ocpp16", {"unit": "kW"}, "unit = "),
        ("ocpp2", {}, "format = 'ocpp2'"),
    ],
)
def test_a_malformed_charger_is_refused(controllers, version, change, message):
    with pytest.raises(InputError, match=message):
        controllers["lazy"].dispatch(NOW, 30, [plugged(**change)], format=version)


async def sent_to_a_charge_point(payloads, version):
    """What it accepted. Both ends check each message against the schemas."""
    package = import_module({"ocpp16": "ocpp.v16", "ocpp201": "ocpp.v201"}[version])
    accepted = []

    class Charger(package.ChargePoint):
        @on("SetChargingProfile")
        def take(self, **payload):
            accepted.append(json.loads(json.dumps(snake_to_camel_case(payload), default=float)))
            return package.call_result.SetChargingProfile(status="Accepted")

    async def back_end(socket):
        station = package.ChargePoint("back end", socket)
        listening = asyncio.create_task(station.start())
        for payload in payloads:
            request = package.call.SetChargingProfile(**camel_to_snake_case(payload))
            assert (await station.call(request, suppress=False)).status == "Accepted"
        listening.cancel()

    async with websockets.serve(back_end, "127.0.0.1", 0) as server:
        address = f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        async with websockets.connect(address, proxy=None) as socket:
            with pytest.raises(websockets.ConnectionClosedOK):
                await asyncio.wait_for(Charger("charger", socket).start(), 30)
    return accepted


@pytest.mark.parametrize("version", SCHEMAS)
def test_a_charge_point_accepts_what_the_command_prints(tmp_path, capsys, version):
    constant_policy(tmp_path, 1)
    rows = [plugged("6.1 A", max_kw=1.41), plugged("watts", unit="W", phases=3), plugged("full", 0)]
    (tmp_path / "state.json").write_text(json.dumps({"time": NOW, "prices": 30, "vehicles": rows}))
    assert main(["dispatch", str(tmp_path), str(tmp_path / "state.json"), "--format", version]) == 0
    payloads = list(json.loads(capsys.readouterr().out)["profiles"].values())
    assert [limits(payload)[0] for payload in payloads] == [6.1, 8000, 0]
    assert asyncio.run(sent_to_a_charge_point(payloads, version)) == payloads
