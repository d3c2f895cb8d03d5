"""What `calico serve` costs beside embedded calls, and how it stands up to too many requests.

The client sends bodies that it has encoded beforehand, so that the server is measured and not it.
Needs: Linux, pip install . and wrk, and a set from make_dataset.py
"""

import argparse
import asyncio
import collections
import contextlib
import json
import re
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import calicodb
import numpy as np
from numpy.typing import NDArray

Vectors = NDArray[np.float32]
MEMORY, TURNS, BATCH, CONNECTIONS = "1GiB", 5, 100, 1000

# Each request upserts a point of its own.
WRITER = """
local sent = 0
function request()
  sent = sent + 1
  local body = '{"points":[{"id":' .. sent .. ',"vector":' .. VECTOR .. '}]}'
  return wrk.format("PUT", nil, nil, body)
end
"""


class Server:
    def __init__(self, process: subprocess.Popen[str]) -> None:
        assert process.stdout
        self.pid, self.url = process.pid, process.stdout.readline().split()[-1]
        self.address = "127.0.0.1", int(self.url.rpartition(":")[2])
        self.socket = socket.create_connection(self.address)
        self.answers = self.socket.makefile("rb")

    def send(self, request: bytes) -> bytes:
        self.socket.sendall(request)
        head = b"".join(iter(self.answers.readline, b"\r\n"))
        length = re.search(rb"content-length: (\d+)", head)
        assert length and head.startswith(b"HTTP/1.1 200"), head
        return self.answers.read(int(length[1]))

    def peak_mebibytes(self) -> float:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) / 1024


@contextlib.contextmanager
def serving(folder: Path, memory: str) -> Iterator[Server]:
    command = ["-m", "calicodb", "serve", str(folder), "--port", "0", "--memory", memory]
    with subprocess.Popen([sys.executable, *command], stdout=subprocess.PIPE, text=True) as process:
        try:
            yield Server(process)
        finally:
            process.terminate()


def encoded(method: str, path: str, body: Any) -> bytes:
    """A vector has the 17 digits that Python's clients send."""
    data = body if isinstance(body, str) else json.dumps(body)
    head = (
        f"{method} /collections/{path} HTTP/1.1\r\nhost: localhost\r\ncontent-length: {len(data)}"
    )
    return f"{head}\r\n\r\n{data}".encode()


def seconds(work: Callable[[Any], object], items: list[Any]) -> float:
    start = time.perf_counter()
    for item in items:
        work(item)
    return (time.perf_counter() - start) / len(items)


def create(server: Server, name: str, dim: int) -> None:
    server.send(encoded("PUT", name, {"vectors": {"size": dim, "distance": "Cosine"}}))


def beside_embedded(folder: Path, base: Vectors, queries: Vectors) -> None:
    with (
        serving(folder / "served", MEMORY) as server,
        calicodb.open(folder / "own", memory=MEMORY) as db,
    ):
        create(server, "c", base.shape[1])
        rows = db.create_collection("c", base.shape[1], "cosine", id_type="mixed")

        def add(ids: range) -> None:
            rows.add(ids, base[ids.start : ids.stop], metadata=[{"n": n} for n in ids])

        def upsert(ids: range) -> bytes:
            points = [{"id": n, "vector": base[n].tolist(), "payload": {"n": n}} for n in ids]
            return encoded("PUT", "c/points?wait=true", {"points": points})

        turns = []
        for first in range(0, len(base), 50 * BATCH):
            starts = range(first, min(first + 50 * BATCH, len(base)), BATCH)
            batches = [range(at, min(at + BATCH, len(base))) for at in starts]
            turns.append((seconds(add, batches), seconds(server.send, [*map(upsert, batches)])))
        own, served = np.mean(turns, axis=0)
        print(f"upserts: {BATCH / served:,.0f} points a second, {own / served:.2f}x of embedded")

        bodies = [{"query": query.tolist(), "with_payload": True} for query in queries]
        requests = [encoded("POST", "c/points/query", body) for body in bodies]
        turns = [
            (seconds(rows.query, list(queries)), seconds(server.send, requests))
            for _ in range(TURNS + 2)
        ]
        more = statistics.median(served - own for own, served in turns[2:])
        own = statistics.median(own for own, _ in turns[2:])
        print(
            f"a search: {own * 1e6:.0f} µs embedded, and {more * 1e6:.0f} µs more for a round trip"
        )


def crowd(folder: Path, base: Vectors) -> None:
    script = folder / "writer.lua"
    script.write_text(f"VECTOR = '{json.dumps(base[0].tolist())}'\n{WRITER}")
    with serving(folder / "crowded", "64MiB") as server:
        create(server, "c", base.shape[1])
        command = ["wrk", "-t1", f"-c{CONNECTIONS}", "-d20s", "--timeout", "20s", "-s", str(script)]
        report = subprocess.check_output(
            [*command, f"{server.url}/collections/c/points"], text=True
        )
        answered = int(re.findall(r"(\d+) requests in", report)[0])
        refused = sum(map(int, re.findall(r"Non-2xx or 3xx responses: (\d+)", report)))
        stored = json.loads(server.send(encoded("POST", "c/points/count", {})))["result"]["count"]
        print(
            f"{CONNECTIONS} writers: {answered - refused:,} acknowledged, {stored:,} stored,",
            end=" ",
        )
        print(f"{refused:,} refused; at most {server.peak_mebibytes():.0f} MiB with a memory of 64")


async def status_of(server: Server, request: bytes) -> int:
    """On a connection of its own. It is 0 if that was cut."""
    try:
        reader, writer = await asyncio.open_connection(*server.address)
        with contextlib.closing(writer):
            writer.write(request)
            return int((await reader.readexactly(12))[9:])
    except (OSError, EOFError):
        return 0


async def at_rate(server: Server, requests: Iterator[bytes], rate: float) -> list[int]:
    """Sends each request when it is due, whether or not the earlier ones were answered."""
    start, sent = time.perf_counter(), list[asyncio.Task[int]]()
    for request in requests:
        sent.append(asyncio.create_task(status_of(server, request)))
        if (early := start + len(sent) / rate - time.perf_counter()) > 0:
            await asyncio.sleep(early)
    print(f"offered {len(sent) / (time.perf_counter() - start):.0f} batches a second", end="; ")
    return await asyncio.gather(*sent)


def overload(folder: Path, base: Vectors) -> None:
    """Batches at ten times the rate at which one connection gets them stored."""
    # Short vectors, so that sending them leaves the cores to the server.
    count, dim = 3 * BATCH, 48
    short = base[: len(base) // count * count, :dim].astype(float).round(4)
    blocks = [json.dumps(block.tolist()) for block in short.reshape(-1, count, short.shape[1])]

    def upsert(batch: int) -> bytes:
        ids, vectors = list(range(batch * count, (batch + 1) * count)), blocks[batch % len(blocks)]
        return encoded("PUT", "c/points", f'{{"batch":{{"ids":{ids},"vectors":{vectors}}}}}')

    with serving(folder / "overloaded", "64MiB") as server:
        create(server, "c", short.shape[1])
        rate = 1 / seconds(server.send, [*map(upsert, range(100))])
        print(f"overload: one connection stores {rate:.0f} batches a second", end="; ")
        batches = range(100, 100 + int(10 * rate * 20))
        statuses = asyncio.run(at_rate(server, map(upsert, batches), 10 * rate))
        peak = server.peak_mebibytes()
    with calicodb.open(folder / "overloaded") as db:
        rows = db.collection("c")
        is_stored = [batch * count in rows for batch in batches]
        assert len(rows) == (100 + sum(is_stored)) * count
    outcomes = collections.Counter(zip(statuses, is_stored, strict=True))
    for (status, stored), times in sorted(outcomes.items()):
        fate = "stored" if stored else "not stored"
        print(f"{times:,} got {status or 'cut off'} and are {fate}", end="; ")
    print(f"at most {peak:.0f} MiB with a memory of 64")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", type=Path)
    parser.add_argument("--rows", type=int, default=30_000)
    args = parser.parse_args()
    base = np.load(args.set / "base.npy")[: args.rows]
    with tempfile.TemporaryDirectory() as folder:
        beside_embedded(Path(folder), base, np.load(args.set / "queries.npy")[:1000])
        crowd(Path(folder), base)
        overload(Path(folder), base)


if __name__ == "__main__":
    main()
