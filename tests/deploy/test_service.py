"""`evcs serve`, as a process of its own on loopback."""

import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from http.client import HTTPConnection

import jsonschema
import pytest
from live_site import NOW, assert_gives, car
from tiny_runs import refusal

import evcs_torch

TOKEN = {"Authorization": "Bearer open-sesame"}
STATE = {"time": NOW, "vehicles": [car(connector=1)], "load": 100}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The planner on the campus, whose last week is for testing."""
    settings = {"generator.days": 35, "test_share": 0.2, "progress": False}
    return evcs_torch.train("campus", "planner", out=tmp_path_factory.mktemp("run"), **settings)


@pytest.fixture(scope="module")
def port(run):
    command = [sys.executable, "-m", "evcs_torch", "serve", str(run), "--port", "0"]
    variables = os.environ | {"EVCS_TOKEN": "open-sesame"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=variables) as server:
        try:
            address, _, port = server.stdout.readline().rpartition(":")
            assert address == "Serving on http://127.0.0.1"
            yield int(port)
        finally:
            server.terminate()


def ask(port, path="/dispatch", body=None, headers=TOKEN):
    if isinstance(body, dict):
        body = json.dumps(body, default=lambda each: getattr(each, "tolist", each.__str__)())
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request("GET" if body is None else "POST", path, body, headers)
        response = connection.getresponse()
        return response.status, json.load(response)


def test_a_campus_week_gives_the_schedule_of_evaluate(run, port):
    class OverHttp:
        def dispatch(self, time, prices, vehicles, **more):
            status, answer = ask(port, body={"time": time, "vehicles": vehicles, **more})
            assert status == 200, answer
            return {"kw": {int(name): kw for name, kw in answer["kw"].items()}}

    result = evcs_torch.evaluate(run)
    assert result.days == 7 and result.net_captured > 0.5
    assert_gives(result._schedule, OverHttp(), result._timeline)


def test_callers_at_once_get_what_each_would_alone(run, port):
    states = [STATE | {"cap_kw": cap_kw, "format": "ocpp201"} for cap_kw in range(12)]
    with ThreadPoolExecutor(4) as callers:
        answers = list(callers.map(lambda state: ask(port, body=state)[1], states))
    controller = evcs_torch.load(run)
    assert answers == [controller.dispatch(prices=None, **state) for state in states]


def test_the_schema_describes_a_real_exchange(port):
    assert ask(port, "/health", headers={})[1]["slot_minutes"] == 15
    schema = ask(port, "/openapi.json", headers={})[1]
    operation = schema["paths"]["/dispatch"]["post"]
    request, response = (
        schema | part["content"]["application/json"]["schema"]
        for part in (operation["requestBody"], operation["responses"]["200"])
    )
    answer = ask(port, "/dispatch?format=ocpp16", STATE)[1]
    assert answer["profiles"]["A"]["connectorId"] == 1
    jsonschema.validate(STATE, request)
    jsonschema.validate(answer, response)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(STATE | {"vehicles": [car(phases=4)]}, request)


@pytest.mark.parametrize(
    "headers", [{}, {"Authorization": "Bearer é"}, {"Authorization": "open-sesame"}]
)
def test_the_token_is_needed(port, headers):
    assert ask(port, body=STATE, headers=headers)[0] == 401


@pytest.mark.parametrize(
    ("path", "body", "message"),
    [
        ("", "", "The body is empty"),
        ("", "{'time': 1}", "not valid JSON"),
        ("", "[" * 100_000, "not valid JSON"),
        ("", b'{"time": "\xe9"}', "not UTF-8"),
        ("", STATE | {"vehicles": [car(energy_kwh="x")]}, "vehicles.0.energy_kwh"),
        ("", STATE | {"vehicles": [{}] * 10_001}, "vehicles: there are 10,001"),
        ("", STATE | {"timezone": "../x"}, "timezone"),
        ("", STATE | {"cap\n": 1}, "Unknown field 'cap '"),
        ("?format=ocpp3", STATE, "format = 'ocpp3'"),
        ("?cap_kw=5", STATE, "Unknown parameter 'cap_kw'"),
    ],
    ids=range(10),
)
def test_a_malformed_request_is_told_why(port, path, body, message):
    status, answer = ask(port, "/dispatch" + path, body)
    assert status == 422 and message in answer["detail"]


def test_an_oversized_request_is_refused_without_being_read(port):
    assert ask(port, body="{", headers=TOKEN | {"Content-Length": "4000001"})[0] == 413
    assert ask(port, body=iter([b" " * 100_000] * 41))[0] == 413  # in chunks, with no length


def test_idle_connections_keep_nobody_out_and_are_closed(port):
    starts = [b"", b"POST /dispatch HTTP/1.1\r\nHost: x\r\n"]
    # This one is answered at once, and then never finishes its body.
    starts.append(starts[1] + b"Content-Length: 9\r\n\r\n{")
    with ExitStack() as sockets:
        idle = []
        for number in range(210):
            idle.append(sockets.enter_context(socket.create_connection(("127.0.0.1", port), 30)))
            idle[-1].sendall(starts[number % 3])
        assert ask(port, body=STATE)[0] == 200
        for each in idle[-3:]:  # the newest, which gave way to nobody
            while each.recv(1000):  # it would time out if the service kept the connection
                pass


def test_what_keeps_it_from_starting(run, capsys, monkeypatch):
    monkeypatch.delenv("EVCS_TOKEN", raising=False)
    # There is no run, so nothing would listen even if the check failed.
    assert "needs a token" in refusal(capsys, "serve", run / "none", "--host", "0.0.0.0")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "Cannot listen" in refusal(capsys, "serve", run, "--port", taken.getsockname()[1])
