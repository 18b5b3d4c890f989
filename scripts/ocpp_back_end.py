"""An OCPP 1.6 back end for `evcs serve --state`. Its arguments: a port, and the service's URL."""

import asyncio
import sys
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial

import requests
import websockets
from ocpp.v16 import ChargePoint, call, call_result, enums

ACCEPTED = {"status": "Accepted", "id_tag_info": {"status": "Accepted"}, "interval": 300}
# OCPP 1.6 has no message for a driver's wishes, so serve a run with drivers = "unknown".
USUAL = {"energy_kwh": None, "departure": None, "delivered_kwh": 0, "volts": 230, "phases": 1}
REGISTER = "Energy.Active.Import.Register"
LEAD = timedelta(seconds=5)  # by which a slot's call comes early, so that no fallback begins
AGAIN = requests.adapters.Retry(10_000, allowed_methods=["POST"], backoff_factor=1, backoff_max=5)
chargers, vehicles, gone, changed, service = {}, {}, {}, asyncio.Event(), requests.Session()
service.mount("http://", requests.adapters.HTTPAdapter(max_retries=AGAIN))


def reply(charger: str, action: str, **message: object) -> object:
    now, number = datetime.now(UTC), message.get("transaction_id")
    if action == "StartTransaction":
        number = max([int(now.timestamp()), *vehicles, *gone]) + 1
        place = {"charger": charger, "connector": message["connector_id"], "transaction": number}
        stay = {"id": number, "driver": message["id_tag"], "first_wh": message["meter_start"]}
        vehicles[number] = USUAL | place | stay
        changed.set()
    elif action == "MeterValues" and (stay := vehicles.get(number)):
        for each in message["meter_value"][-1]["sampled_value"]:
            if each.get("measurand", REGISTER) == REGISTER and "phase" not in each:
                kwh = float(each["value"]) / (1 if each.get("unit") == "kWh" else 1000)
                stay["delivered_kwh"] = kwh - stay["first_wh"] / 1000
    elif action == "StopTransaction" and (stay := vehicles.pop(number, None)):
        gone[number] = stay | {"delivered_kwh": (message["meter_stop"] - stay["first_wh"]) / 1000}
        changed.set()
    known = ACCEPTED | {"current_time": now.isoformat(), "transaction_id": number}
    result = getattr(call_result, action)
    return result(**{name: known[name] for name in known if name in result.__dataclass_fields__})


async def connect(socket: websockets.ServerConnection) -> None:
    name = socket.request.path.rpartition("/")[2]
    charger = chargers[name] = ChargePoint(name, socket, response_timeout=5)
    charger.route_map = {each: {"_on_action": partial(reply, name, each)} for each in enums.Action}
    with suppress(websockets.ConnectionClosed):
        await charger.start()


async def send_limits(url: str, time: datetime, plugged: dict) -> datetime:
    state = {"time": time.isoformat(), "format": "ocpp16", "vehicles": [*plugged.values()]}
    state["departed"] = [*gone.values()][-100:]  # it does no harm to report one twice
    answer = (await asyncio.to_thread(service.post, url, json=state, timeout=30)).json()
    assert "send" in answer, answer["detail"]
    for each in answer["send"]:
        vehicle, status, payload = plugged[each["id"]], None, each["profile"].values()
        with suppress(TimeoutError, websockets.ConnectionClosed):
            status = await chargers[vehicle["charger"]].call(call.SetChargingProfile(*payload))
        if not status or status.status != "Accepted":  # ask again, before any other limit rises
            return await send_limits(url, time, plugged | {each["id"]: vehicle | {"silent": True}})
    return datetime.fromisoformat(answer["until"])


async def main(port: str, url: str) -> None:
    async with websockets.serve(connect, "127.0.0.1", int(port), subprotocols=["ocpp1.6"]):
        time = datetime.now(UTC)
        while True:
            changed.clear()
            last, time = time, await send_limits(f"{url}/dispatch", time, dict(vehicles))
            with suppress(TimeoutError):  # the next call is then for the next slot's start
                async with asyncio.timeout((time - LEAD - datetime.now(UTC)).total_seconds()):
                    await changed.wait()
                await asyncio.sleep(1)  # a charger must first learn its transaction's id
                time = max(last, datetime.now(UTC))


asyncio.run(main(*sys.argv[1:]))
