"""Whatever is refused changes nothing, and the database opens again: rows, updates and filters."""

import datetime
import decimal
import os
import random

import calicodb
import numpy as np
import pytest

ODD = [
    None, True, -1, 0, 2**63, 2**64, 10**400, 1.5, float("nan"), float("inf"), 1e39, "", "a",
    "\0", "\ud800", "x" * 1025, b"caf\xe9", decimal.Decimal("1e999"), datetime.date.max, object(),
    np.float16(1), np.uint64(2**64 - 1), [], {}, {1: 2}, {"x" * 256: 1}, {"": {"": None}},
    {"$serde_json::private::Number": "1"}, 1j,
]  # fmt: skip
OPERATORS = ["$eq", "$ne", "$gt", "$lte", "$in", "$nin", "$and", "$or", "$not", "$exists", "$x"]


def nested(rng, keys, depth=0):
    choice = rng.random()
    if depth > 2 or choice < 0.4:
        return rng.choice(ODD + [1, 2, "b"] * 10)
    if choice < 0.42:
        value = 1
        for _ in range(rng.choice([15, 31, 32, 200])):
            value = {rng.choice(keys): value}
        return value
    if choice < 0.6:
        return [nested(rng, keys, depth + 1) for _ in range(rng.randrange(3))]
    return {rng.choice(keys): nested(rng, keys, depth + 1) for _ in range(rng.randrange(3))}


def random_call(rng, db, name):
    def mostly(value):
        return rng.choice(ODD) if rng.random() < 0.04 else value

    count = rng.randrange(1, 4)
    ids = [mostly(n if name == "int" else str(n)) for n in rng.choices(range(12), k=count)]
    vectors = mostly([mostly([mostly(rng.random()) for _ in range(2)]) for _ in ids])
    metadata = mostly([mostly({"a": nested(rng, "ab.")}) for _ in ids])
    texts = mostly([mostly("some words") for _ in ids])
    where = {rng.choice(["a", "a.b", *OPERATORS[6:9]]): nested(rng, OPERATORS + ["a"])}
    docs = db.collection(name)

    def in_batch():
        with db.batch() as batch:
            batch.put(db.table("t"), b"k", str(rng.random()))
            batch.add(docs, ids, vectors, metadata, texts)

    def in_transaction():
        with db.transaction() as transaction:
            transaction.collection(name).add(ids, vectors, metadata, texts)
            transaction.collection(name).delete(where=where)

    return rng.choice(
        [
            lambda: docs.add(ids, vectors, metadata, texts),
            lambda: docs.add(ids, vectors, metadata, texts),
            lambda: docs.update(ids, metadata=metadata, texts=texts),
            lambda: docs.delete(ids[:1]),
            lambda: docs.delete(where=where),
            lambda: docs.query([1, 1], text=mostly("words"), where=where),
            in_batch,
            in_transaction,
        ]
    )


def content(db):
    rows = [row for name in ("int", "str") for row in db.collection(name)]
    return rows, list(db.table("t").items())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(4 * int(os.environ.get("CALICO_SCALE", 1))))
def test_what_is_refused_changes_nothing_and_the_log_replays(tmp_path, seed):
    rng, refused = random.Random(seed), 0
    with calicodb.open(tmp_path / "db", sync=False) as db:
        db.create_collection("int", 2, "cosine", dtype="float16")
        db.create_collection("str", 2, id_type="str", language="english")
        for _ in range(400):
            before, logged = content(db), db.stats()["log_bytes"]
            try:
                random_call(rng, db, rng.choice(["int", "str"]))()
            except (ValueError, TypeError, calicodb.NotFoundError):
                refused += 1
                assert content(db) == before and db.stats()["log_bytes"] <= logged
        assert 50 < refused < 350
        # A reader's copy is the last checkpoint and the log, as a crash would leave them.
        with calicodb.open(tmp_path / "db", read_only=True) as reader:
            reader.backup(tmp_path / "copy")
        with calicodb.open(tmp_path / "copy") as copy:
            copy.check()
            assert content(copy) == content(db)
