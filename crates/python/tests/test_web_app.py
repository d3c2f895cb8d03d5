"""The example web application under uvicorn, beside `calico import`, while its holder is killed."""

import concurrent.futures
import contextlib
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
import httpx
import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it has no signals")
EXAMPLES = pathlib.Path(__file__).parents[1] / "examples"


@pytest.fixture
def url(tmp_path):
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
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
            server.terminate()


def connect_to_each_worker(url, stack):
    """A connection stays with the worker that has accepted it."""
    clients, deadline = {}, time.monotonic() + 120
    while len(clients) < 4:
        assert time.monotonic() < deadline
        limits = httpx.Limits(keepalive_expiry=None)
        client = httpx.Client(base_url=url, timeout=120, limits=limits, trust_env=False)
        worker = client.get("/search", params={"words": "any"}).json()["worker"]
        if clients.setdefault(worker, client) is client:
            stack.callback(client.close)
        else:
            client.close()
    return clients


def test_four_workers_lose_nothing_and_only_a_killed_holders_requests_fail(tmp_path, url):
    saved, stop = [], threading.Event()

    def work(worker, client):
        for turn in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
            name = f"w{worker}n{turn}"
            assert client.put(f"/notes/{name}", content=name).json() == {"worker": worker}
            saved.append(name)
            assert client.get("/search", params={"words": name}).json()["notes"] == {name: name}

    def wait_for_writes():
        wanted, deadline = len(saved) + 200, time.monotonic() + 120
        while len(saved) < wanted:
            assert time.monotonic() < deadline
            time.sleep(0.01)

    rows = (json.dumps({"id": f"imported {n}", "text": f"row {n}"}) for n in range(50_000))
    (tmp_path / "rows.jsonl").write_text("\n".join(rows))
    load = [sys.executable, "-m", "calicodb", "import", "db", "notes", "rows.jsonl"]
    with contextlib.ExitStack() as stack:
        clients = connect_to_each_worker(url, stack)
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
        wait_for_writes()
    assert isinstance(work_of.pop(holder).exception(), httpx.TransportError)
    assert [one.exception() for one in work_of.values()] == [None] * 3
    with calicodb.open(tmp_path / "db") as db:
        notes = db.collection("notes")
        assert all(notes.get_many(saved))
        assert notes.count({"$id": {"$prefix": "imported"}}) == 50_000
