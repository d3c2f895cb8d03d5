"""The example web application under uvicorn, beside `calico import`, while its holder is killed."""

import concurrent.futures
import contextlib
import http.client
import itertools
import json
import os
import pathlib
import signal
import socket
import subprocess
import sys
import threading
import time

import calicodb
import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it has no signals")
EXAMPLES = pathlib.Path(__file__).parents[1] / "examples"


@pytest.fixture
def port(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [
            sys.executable,
            "-m",
            "uvicorn",
            "--app-dir",
            EXAMPLES,
            "web_app:app",
            "--workers",
            "4",
        ]
        command += [
            "--fd",
            str(listener.fileno()),
            "--log-level",
            "warning",
            "--timeout-keep-alive",
            "600",
        ]
        command += ["--timeout-worker-healthcheck", "600"]
        env = os.environ | {"NOTES_DB": str(tmp_path / "db")}
        with subprocess.Popen(command, env=env, pass_fds=[listener.fileno()]) as server:
            yield listener.getsockname()[1]
            server.terminate()


def ask(client, *request):
    client.request(*request)
    return json.load(client.getresponse())


def connect_to_each_worker(port, stack):
    """A connection stays with the worker that has accepted it, and fails once that is gone."""
    clients, deadline = {}, time.monotonic() + 120
    while len(clients) < 4:
        assert time.monotonic() < deadline
        client = http.client.HTTPConnection("127.0.0.1", port, timeout=120)
        worker = ask(client, "GET", "/search?words=any")["worker"]
        if clients.setdefault(worker, client) is client:
            stack.callback(client.close)
        else:
            client.close()
    return clients


def test_four_workers_lose_nothing_and_only_a_killed_holders_requests_fail(tmp_path, port):
    saved, stop = [], threading.Event()

    def work(worker, client):
        for turn in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
            name = f"w{worker}n{turn}"
            assert ask(client, "PUT", f"/notes/{name}", name) == {"worker": worker}
            saved.append(name)
            assert ask(client, "GET", f"/search?words={name}")["notes"] == {name: name}

    def wait_for_writes():
        wanted, deadline = len(saved) + 200, time.monotonic() + 120
        while len(saved) < wanted:
            assert time.monotonic() < deadline
            time.sleep(0.01)

    rows = (json.dumps({"id": f"imported {n}", "text": f"row {n}"}) for n in range(50_000))
    (tmp_path / "rows.jsonl").write_text("\n".join(rows))
    load = [sys.executable, "-m", "calicodb", "import", "db", "notes", "rows.jsonl"]
    with contextlib.ExitStack() as stack:
        clients = connect_to_each_worker(port, stack)
        with calicodb.open(tmp_path / "db") as db:
            holder = db.stats()["process"]
        pool = stack.enter_context(concurrent.futures.ThreadPoolExecutor(4))
        stack.callback(stop.set)
        work_of = {worker: pool.submit(work, worker, client) for worker, client in clients.items()}
        subprocess.run(load, cwd=tmp_path, check=True)
        assert not any(one.done() for one in work_of.values())
        with subprocess.Popen(load, cwd=tmp_path) as second:
            wait_for_writes()
            os.kill(holder, signal.SIGKILL)
        assert second.returncode == 0
        assert isinstance(work_of.pop(holder).exception(120), OSError | http.client.HTTPException)
        wait_for_writes()
    assert [one.exception() for one in work_of.values()] == [None] * 3
    with calicodb.open(tmp_path / "db") as db:
        notes = db.collection("notes")
        assert all(notes.get_many(saved))
        assert notes.count({"$id": {"$prefix": "imported"}}) == 50_000
