"""How long a put waits during long work on other objects, and what an idle compact costs."""

import argparse
import statistics
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import calicodb
import numpy as np

ROWS, DIM = 160_000, 64


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def beside_puts(db: calicodb.Database, name: str, work: Callable[[], object]) -> None:
    table, done = db.table("unrelated"), threading.Event()

    def put_until_done() -> float:
        longest = 0.0
        while not done.wait(0.005):
            longest = max(longest, seconds(lambda: table.__setitem__(b"key", b"value")))
        return longest

    with ThreadPoolExecutor(1) as thread:
        longest = thread.submit(put_until_done)
        try:
            took = seconds(work)
        finally:
            done.set()
    print(f"{name:<28} {took:6.2f} s, longest put {longest.result() * 1e3:7.0f} ms", flush=True)


def measure(db: calicodb.Database) -> None:
    vectors = np.random.default_rng(0).standard_normal((ROWS, DIM), np.float32)
    docs, values = db.create_collection("docs", DIM), db.table("values")
    text = " ".join(f"{n:x}" for n in range(2_500_000))

    def load_half(half: int) -> None:
        time.sleep(half)
        first = half * ROWS // 4
        docs.add(np.arange(first, first + ROWS // 4), vectors[first : first + ROWS // 4])

    def two_loads() -> None:
        with ThreadPoolExecutor(2) as threads:
            list(threads.map(load_half, range(2)))

    def one_batch() -> None:
        with db.batch() as batch:
            for n in range(40_000):
                batch.put(values, b"%08d" % n, bytes(3000))

    lists = db.create_collection("lists", DIM, index="ivf")
    beside_puts(db, "two loads of one graph", two_loads)
    beside_puts(db, "a load of lists", lambda: lists.add(np.arange(ROWS), vectors))
    beside_puts(db, "a batch of 120 MB", one_batch)
    beside_puts(db, "a text of 16 MiB", lambda: lists.add([0], vectors[:1], texts=[text]))
    beside_puts(db, "check", db.check)
    beside_puts(db, "deleting half of the lists", lambda: lists.delete(range(ROWS // 2)))
    beside_puts(db, "reindex", lambda: docs.reindex("hnsw"))
    beside_puts(db, "compact", db.compact)
    idle = statistics.median(seconds(db.compact) for _ in range(15))
    print(f"{'compact, nothing deleted':<28} {idle * 1e3:6.1f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path, help="a folder on the disk to measure")
    scratch = parser.parse_args().scratch
    for sync in (True, False):
        print(f"sync={sync}")
        with (
            tempfile.TemporaryDirectory(dir=scratch) as folder,
            calicodb.open(folder, "1GiB", sync=sync) as db,
        ):
            measure(db)


if __name__ == "__main__":
    main()
