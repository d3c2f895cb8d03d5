import ast
import contextlib
import http.client
import json
import os
import signal
import subprocess
import sys
import textwrap

import calicodb
import numpy as np
import pytest

# Haystack would report to its makers. It reads this when it is imported.
os.environ["HAYSTACK_TELEMETRY_ENABLED"] = "false"


EVALUATOR = """
import calicodb, sys
db = eval(f"calicodb.open(sys.argv[1], {sys.argv[2]})")
print(None)
for line in sys.stdin:
    try:
        print(repr(eval(line)))
    except calicodb.Error as error:
        print(repr(type(error).__name__))
"""


class Other:
    """A process that has a database open as `db`. Calling it evaluates an expression there."""

    def __init__(self, path, options=""):
        command = [sys.executable, "-uc", EVALUATOR, path, options]
        pipe = subprocess.PIPE
        self.process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)
        self.pid = self.process.pid
        self.receive()

    def signal(self, number):
        self.process.send_signal(number)
        # Its threads run on until one of them has seen the signal.
        if number.name == "SIGSTOP":
            os.waitpid(self.pid, os.WUNTRACED)

    def send(self, expression):
        print(expression, file=self.process.stdin, flush=True)

    def receive(self):
        return ast.literal_eval(self.process.stdout.readline())

    def __call__(self, expression):
        self.send(expression)
        return self.receive()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def exit(self):
        self.process.stdin.close()
        assert self.process.wait() == 0

    def has_ended(self):
        return self.process.poll() is not None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self.process.stdin.close()
        self.process.stdout.close()


class Served:
    """The `calico` command as a server. Calling it gives a request's status and answer."""

    def __init__(self, *arguments, env=()):
        command = [sys.executable, "-m", "calicodb", *arguments, "--port", "0"]
        self.process = subprocess.Popen(
            command, stdout=subprocess.PIPE, text=True, env=os.environ | dict(env)
        )
        self.url = self.process.stdout.readline().split()[-1]
        self.port = int(self.url.rpartition(":")[2])

    def connect(self):
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)

    def __call__(self, method, path, body=None, headers=()):
        with contextlib.closing(self.connect()) as connection:
            data = body if body is None or isinstance(body, bytes) else json.dumps(body)
            connection.request(method, path, data, dict(headers))
            response = connection.getresponse()
            is_json = response.headers["content-type"] == "application/json"
            return response.status, json.load(response) if is_json else response.read().decode()

    def result(self, method, path, body=None):
        status, answer = self(method, path, body)
        assert status == 200, answer
        return answer["result"]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.communicate()


@pytest.fixture
def served(tmp_path):
    with Served("serve", tmp_path / "db") as server:
        yield server


@pytest.fixture(params=["holder", "client"])
def db(tmp_path, request):
    """Each test that takes it runs twice: in the process that holds it, and in a client."""
    with contextlib.ExitStack() as stack:
        if request.param == "client":
            stack.enter_context(Other(tmp_path / "db", "memory='32MiB'"))
        yield stack.enter_context(calicodb.open(tmp_path / "db", memory="32MiB"))


@pytest.fixture
def ctrl_c():
    """A shell starts its background jobs with this signal ignored."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def script(tmp_path):
    """Runs code in a new interpreter in a scratch folder, and gives what it printed."""

    def run(code, status=0):
        source = "import os, calicodb, numpy as np\n" + textwrap.dedent(code)
        done = subprocess.run(
            [sys.executable, "-c", source],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=900,
        )
        assert done.returncode == status, done.stderr
        return done.stdout

    return run
