"""Build and search a collection that is ten times its memory budget."""

import tempfile

import calicodb
import numpy as np

ROWS, DIM, STEP = 60_000, 256, 2_000
rng = np.random.default_rng(0)

with tempfile.TemporaryDirectory() as folder, calicodb.open(folder, memory="8MiB") as db:
    vectors = db.create_collection("vectors", dim=DIM)
    for first in range(0, ROWS, STEP):
        # Each step is one topic. No index was named, so it changes to suit the budget.
        topic = rng.normal(size=DIM) + rng.normal(size=(STEP, 8)) @ rng.normal(size=(8, DIM)) / 8
        vectors.add(np.arange(first, first + STEP), topic, threads=1)

    wanted = rng.choice(ROWS, 200)
    queries = np.array([row.vector for row in vectors.get_many(wanted) if row])
    reads = db.stats()["reads"]
    ids, _ = vectors.search(queries, k=10)

    stats = db.stats()
    print(f"stored: {stats['stored_bytes'] / stats['memory_bytes']:.1f} times the budget")
    print(f"found themselves: {np.mean(ids[:, 0] == wanted):.2f}")
    print(f"reads a query: {(stats['reads'] - reads) / len(queries):.0f}")
