"""What ShardedCollection costs beside one collection, with the same cores and total memory."""

import argparse
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import calicodb
import numpy as np

MEMORY = 4 << 30


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def least_ef(docs: Any, queries: Any, truth: Any) -> int:
    for ef in range(10, 1000, 2):
        found = docs.search(queries, 10, ef)[0]
        if (found[:, :, None] == truth[:, None, :10]).sum() >= 0.95 * found.size:
            return ef
    raise SystemExit("no ef reaches a recall of 0.95")


def measure(name: str, docs: Any, add: Callable[[], object], data: Path) -> None:
    queries, truth = (np.load(data / file)[:1000] for file in ("queries.npy", "truth.npy"))
    adding = seconds(add)
    ef = least_ef(docs, queries, truth)

    def rate(work: Callable[[], object]) -> float:
        return 1000 / statistics.median(seconds(work) for _ in range(5))

    batch = rate(partial(docs.search, queries, 10, ef))
    single = rate(lambda: [docs.search(query, 10, ef) for query in queries])
    print(
        f"{name:<24} {len(docs) / adding:>8,.0f} rows/s   ef {ef:<3}"
        f" {batch:>8,.0f} queries/s in a batch {single:>8,.0f} one by one",
        flush=True,
    )


def keep_ray_on_loopback(home: Path) -> None:
    """Call this before Ray is imported, which is when it reads some of these settings."""
    # Without this file, a head asks the cloud providers' metadata services where it runs.
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    os.environ.update(
        HOME=str(home.resolve()),
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
        RAY_USAGE_STATS_ENABLED="0",
        RAY_USAGE_STATS_REPORT_URL="",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder from make_dataset.py")
    data = parser.parse_args().data
    base = np.load(data / "base.npy")
    ids, dim = np.arange(len(base)), base.shape[1]
    with tempfile.TemporaryDirectory(dir=data) as scratch:
        with calicodb.open(f"{scratch}/one", MEMORY) as db:
            one = db.create_collection("docs", dim)
            measure("one collection", one, partial(one.add, ids, base), data)
        keep_ray_on_loopback(Path(scratch))
        import ray
        import ray.data
        from calicodb.ray import ShardedCollection

        ray.init("local", include_dashboard=False, log_to_driver=False)
        for shards in (1, 2, 4):
            path, memory = f"{scratch}/{shards}", MEMORY // shards
            with ShardedCollection(path, shards, dim, memory=memory) as docs:
                measure(f"{shards} shards", docs, partial(docs.add, ids, base), data)
        parts = [{"id": ids[at::4], "vector": base[at::4]} for at in range(4)]
        dataset = ray.data.range(4, override_num_blocks=4)
        dataset = dataset.map_batches(lambda batch: parts[batch["id"][0]], batch_size=1)
        with ShardedCollection(f"{scratch}/dataset", 2, dim, memory=MEMORY // 2) as docs:
            measure(
                "2 shards, a dataset", docs, partial(docs.add_dataset, dataset.materialize()), data
            )


if __name__ == "__main__":
    main()
