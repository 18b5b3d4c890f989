"""`scripts/ocpp_back_end.py` between the service and charge points of the `ocpp` package."""

import asyncio
import json
import socket
import subprocess
import sys
from contextlib import AsyncExitStack
from datetime import UTC, datetime
from pathlib import Path

import websockets
from ocpp.routing import on
from ocpp.v16 import ChargePoint, call, call_result
from served import Served

import evcs_torch
from evcs_torch.deploy._decision_log import line_of
from evcs_torch.deploy._live_state import check_state
from evcs_torch.deploy._memory._file import StateFile

SCRIPT = Path(__file__).parents[2] / "scripts" / "ocpp_back_end.py"


class Charger(ChargePoint):
    status, amps = "Accepted", None

    @on("SetChargingProfile")
    def take(self, connector_id, cs_charging_profiles):
        if self.status == "Accepted":
            assert cs_charging_profiles["transaction_id"] == self.transaction
            periods = cs_charging_profiles["charging_schedule"]["charging_schedule_period"]
            self.amps = float(periods[0]["limit"])
        return call_result.SetChargingProfile(self.status)

    async def plug_in(self):
        now = datetime.now(UTC).isoformat()
        await self.call(call.BootNotification("model", "vendor"), suppress=False)
        await self.call(call.Heartbeat(), suppress=False)
        await self.call(call.StatusNotification(1, "NoError", "Preparing"), suppress=False)
        await self.call(call.Authorize(f"card-{self.id}"), suppress=False)
        started = await self.call(call.StartTransaction(1, f"card-{self.id}", 5000, now))
        self.transaction = started.transaction_id

    async def report(self, *values):
        sample = {"timestamp": datetime.now(UTC).isoformat(), "sampled_value": list(values)}
        await self.call(call.MeterValues(1, [sample], self.transaction), suppress=False)

    async def unplug(self, meter_wh):
        now = datetime.now(UTC).isoformat()
        await self.report({"value": str(meter_wh)})
        await self.call(call.StopTransaction(meter_wh, now, self.transaction), suppress=False)


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.05)


async def connected(stack, port, name):
    while True:
        try:
            address = f"ws://127.0.0.1:{port}/{name}"
            link = websockets.connect(address, subprotocols=["ocpp1.6"], proxy=None)
            charger = Charger(name, await stack.enter_async_context(link))
        except OSError:  # the back end is still starting
            await asyncio.sleep(0.1)
        else:
            stack.callback(asyncio.create_task(charger.start()).cancel)
            return charger


async def an_evening(port):
    """The cap of 10 kW is 43.4 A, and a vehicle's 6.6 kW are 28.6 A."""
    async with asyncio.timeout(120), AsyncExitStack() as stack:
        a, b, c = [await connected(stack, port, name) for name in "abc"]
        await a.plug_in()
        await until(lambda: a.amps == 28.6)
        c.status = "Rejected"  # so it may draw all that it can, which is kept free
        await c.plug_in()
        await until(lambda: a.amps == 14.7)
        await c.unplug(5000)
        await b.plug_in()
        await until(lambda: b.amps is not None and 43 < a.amps + b.amps <= 43.4)
        volts, phase = {"value": "230", "measurand": "Voltage"}, {"value": "1", "phase": "L1"}
        await b.report(volts, {"value": "5.5", "unit": "kWh"}, phase)
        await a.unplug(9000)
        await until(lambda: b.amps == 28.6)


def test_the_example_runs_a_site(tmp_path, monkeypatch):
    assert len(SCRIPT.read_text().splitlines()) < 80
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    settings = {"generator.days": 9, "cap_kw": 10, "progress": False}
    run = evcs_torch.train("homes", "immediate", out=tmp_path / "run", **settings)
    service = Served(run, tmp_path / "site.db", tmp_path / "log.txt")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, SCRIPT, str(port), f"http://127.0.0.1:{service.port}"]
    with subprocess.Popen(command) as back_end:
        try:
            asyncio.run(an_evening(port))
        finally:
            back_end.kill()
            service.kill()
    with StateFile(tmp_path / "site.db") as file:
        (stays,) = file.stays_of([file.hash_of("card-a")]).values()
        (going_on,) = file.calls()[-1].stays.values()
    assert stays[:, 2].tolist() == [4] and going_on.delivered_kwh == 0.5
    assert "card-" not in service.log.read_text()


def test_a_vehicle_that_is_named_after_its_driver_is_not_named_in_the_log():
    names = [("ann", "ann"), ("bob/1", "bob"), ("P3", "cy")]
    vehicles = [{"id": a, "driver": b, "energy_kwh": 1, "departure": None} for a, b in names]
    state = check_state({"time": "2024-01-02T10:00Z", "vehicles": vehicles})
    answer = {"kw": dict.fromkeys(dict(names), 1), "warnings": ["They cannot: ann, bob/1, P3."]}
    line = json.loads(line_of(state, answer | {"send": [{"id": "ann"}, {"battery_kw": 0}]}, 0.1))
    assert [*line["kw"]] == ["vehicles.0", "vehicles.1", "P3"] and line["send"] == ["vehicles.0"]
    assert line["warnings"] == ["They cannot: vehicles.0, vehicles.1, P3."]
