"""A service with a state file: as a process on loopback, or without HTTP."""

import json
import subprocess
import sys
from contextlib import closing
from http.client import HTTPConnection

from evcs_torch.deploy._decider import Decider, deployable
from evcs_torch.deploy._live_state import NewState, read_state
from evcs_torch.deploy._memory._file import StateFile
from evcs_torch.deploy._memory._keeper import Keeper


def as_json(state):
    return json.dumps(state, default=lambda each: getattr(each, "tolist", each.__str__)()).encode()


class Kept:
    """What the service does with a body."""

    def __init__(self, run, path):
        self.path, self._decider = path, Decider(*deployable(run, False, {}))
        self.file = StateFile(path)

    def restart(self):
        self.file.close()
        self.file = StateFile(self.path)

    def __call__(self, time, vehicles=(), **more):
        body = as_json({"time": time, "vehicles": vehicles, **more})
        return Keeper(self._decider, self.file).decide(read_state(body, "", None, NewState), body)

    def content(self):
        return list(self.file._database.iterdump())


class Served:
    """`evcs serve`, with its standard error in the file `log`."""

    def __init__(self, run, state, log, port=0):
        self._command = [sys.executable, "-m", "evcs_torch", "serve", run, "--state", state]
        self.log, self.port = log, port
        self.start()

    def start(self):
        with self.log.open("a") as log:
            command = [*self._command, "--port", str(self.port)]
            self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, text=True)
        line = self.process.stdout.readline()
        assert line, self.log.read_text()
        self.port = int(line.rpartition(":")[2])

    def kill(self):
        with self.process:
            self.process.kill()

    def begin(self, path, body=None):
        """Send a request, and do not wait for the answer."""
        connection = HTTPConnection("127.0.0.1", self.port, timeout=60)
        connection.request("GET" if body is None else "POST", path, body and as_json(body))
        return closing(connection)

    def ask(self, path, body=None):
        with self.begin(path, body) as connection:
            response = connection.getresponse()
            text = response.read().decode()
        assert response.status == 200, text
        return text if path == "/metrics" else json.loads(text)
