"""Random changes to a collection with named vectors and tenants, against plain Python."""

import copy
import os
import random
from dataclasses import dataclass

import calicodb
import numpy as np
import pytest

WORDS = ["disk", "full", "moon", "rain", "pear", "kiln"]
VECTORS = {
    "title": {"dim": 4, "metric": "cosine"},
    "body": {"dim": 6, "metric": "l2", "index": "flat"},
    "spare": {"dim": 5, "metric": "ip", "index": "ivf"},
}
# Above the number of rows, so that every search is exact.
ALL = 500


@dataclass
class Model:
    """Each row is (vectors, metadata, text)."""

    names: list
    rows: dict


def distance(name, a, b):
    a, b = np.array(a), np.array(b)
    if VECTORS[name]["metric"] == "l2":
        return np.square(a - b).sum()
    lengths = np.linalg.norm(a) * np.linalg.norm(b) if VECTORS[name]["metric"] == "cosine" else 1
    return 1 - a @ b / lengths


def vector(rng, name):
    return np.float32([rng.gauss(0, 1) for _ in range(VECTORS[name]["dim"])]).tolist()


def sometimes(rng, value):
    return value if rng.random() < 0.75 else None


def columns(rng, model, count):
    names = [name for name in model.names if rng.random() < 0.8]
    vectors = {it: [sometimes(rng, vector(rng, it)) for _ in range(count)] for it in names}
    metadata = [
        {"tenant": sometimes(rng, rng.choice("aaabc")), "n": rng.randrange(10)}
        for _ in range(count)
    ]
    texts = [sometimes(rng, " ".join(rng.choices(WORDS, k=3))) for _ in range(count)]
    return vectors, metadata, texts


def present(fields):
    return {name: value for name, value in fields.items() if value is not None}


def random_filter(rng):
    """A filter, and a function that tests metadata as it does."""
    tenant, n = rng.choice("abc"), rng.randrange(10)
    return rng.choice(
        [
            (None, lambda it: True),
            ({"tenant": tenant}, lambda it: it.get("tenant") == tenant),
            ({"tenant": {"$ne": tenant}}, lambda it: it.get("tenant") != tenant),
            ({"n": {"$lt": n}}, lambda it: it["n"] < n),
            (
                {"tenant": tenant, "n": {"$gte": n}},
                lambda it: it.get("tenant") == tenant and it["n"] >= n,
            ),
            (
                {"$or": [{"tenant": tenant}, {"n": n}]},
                lambda it: it.get("tenant") == tenant or it["n"] == n,
            ),
        ]
    )


def add(rng, model, store, ids):
    vectors, metadata, texts = columns(rng, model, len(ids))
    metadata = [present(fields) for fields in metadata]
    store(ids, vectors, metadata, texts)
    for at, id in enumerate(ids):
        own = present({name: column[at] for name, column in vectors.items()})
        model.rows[id] = (own, metadata[at], texts[at])


def update(rng, model, docs):
    ids = rng.sample(sorted(model.rows), min(len(model.rows), rng.randrange(1, 12)))
    vectors, metadata, texts = columns(rng, model, len(ids))
    metadata, texts = sometimes(rng, metadata), sometimes(rng, texts)
    docs.update(ids, vectors=vectors, metadata=metadata, texts=texts)
    for at, id in enumerate(ids):
        own, fields, text = model.rows[id]
        model.rows[id] = (
            present(own | {name: column[at] for name, column in vectors.items()}),
            present(fields | metadata[at]) if metadata else fields,
            texts[at] if texts else text,
        )


def write(rng, model, docs, ids):
    choice, some = rng.random(), rng.sample(ids, rng.randrange(1, len(ids) // 3))
    if choice < 0.4:
        add(rng, model, docs.add, some)
    elif choice < 0.8:
        update(rng, model, docs)
    elif choice < 0.9:
        gone = [model.rows.pop(id) for id in some if id in model.rows]
        assert docs.delete(some) == len(gone)
    else:
        n = rng.randrange(10)
        gone = [model.rows.pop(id) for id, row in list(model.rows.items()) if row[1]["n"] == n]
        assert docs.delete(where={"n": n}) == len(gone)


def change_vectors(rng, model, docs):
    name = rng.choice(list(VECTORS))
    if name not in model.names:
        docs.add_vector(name, **VECTORS[name])
        model.names.append(name)
        return
    docs.drop_vector(name)
    model.names.remove(name)
    for vectors, _, _ in model.rows.values():
        vectors.pop(name, None)


def content(found):
    return {name: it.tolist() for name, it in found.vectors.items()}, found.metadata, found.text


def share(name, query, distance):
    """The cosine, if all vectors have the query's length. It bends to stay within 0 and 1."""
    square, metric = np.square(query).sum(), VECTORS[name]["metric"]
    like = {"cosine": 1 - distance, "l2": 1 - distance / square / 2, "ip": (1 - distance) / square}
    if like[metric] < 1 / 16:
        return 1 / (32 - 256 * like[metric])
    return 1 - 1 / (16 * like["ip"] - 8) if metric == "ip" and like["ip"] > 0.75 else like[metric]


def compare(rng, model, docs):
    assert {row.id: content(row) for row in docs} == model.rows
    assert sorted(docs.settings.get("vectors", [])) == sorted(model.names)
    where, passes = random_filter(rng)
    rows = {id: row for id, row in model.rows.items() if passes(row[1])}
    assert (docs.count(where), [row.id for row in docs.rows(where)]) == (len(rows), sorted(rows))

    asked, sources = {name: vector(rng, name) for name in model.names}, []
    for name, query in asked.items():
        far = {id: distance(name, it[0][name], query) for id, it in rows.items() if name in it[0]}
        nearest = sorted(far, key=far.get)[:5]
        ids, distances = docs.search(query, 5, ALL, where, using=name)
        assert ids.tolist() == nearest
        assert distances.tolist() == pytest.approx([far[id] for id in nearest], abs=1e-4)
        hits = docs.query(query, 5, where=where, using=name, ef=ALL, vectors=True)
        assert [(hit.id, content(hit)) for hit in hits] == [(id, rows[id]) for id in nearest]
        sources.append({id: share(name, query, it) for id, it in far.items()})

    if not any(row[2] for row in model.rows.values()):
        return
    word = rng.choice(WORDS)
    worded = {hit.id: hit.score for hit in docs.query(k=ALL, text=word, where=where)}
    assert worded.keys() == {id for id, row in rows.items() if word in (row[2] or "")}
    if not asked:
        return
    alone = docs.query(asked, ALL, text=word, weight=1, where=where, ef=ALL)
    perfect = max((worded[hit.id] / hit.score for hit in alone), default=1)
    assert all(score < perfect for score in worded.values())
    shares = [(0.3 / perfect, worded), *((0.7 / len(sources), it) for it in sources)]
    found = set(worded).union(*sources)
    fused = {id: sum(weight * it.get(id, 0) for weight, it in shares) for id in found}
    hits = docs.query(asked, ALL, text=word, weight=0.3, where=where, ef=ALL)
    assert {hit.id: hit.score for hit in hits} == pytest.approx(fused, abs=1e-3)


def step(rng, model, db, ids):
    docs, choice = db.collection("docs"), rng.random()
    if choice < 0.4:
        write(rng, model, docs, ids)
    elif choice < 0.5:
        with db.batch() as batch:
            add(rng, model, lambda *rows: batch.add(docs, *rows), rng.sample(ids, 5))
    elif choice < 0.65:
        before = copy.deepcopy(model)
        with db.snapshot() as snapshot:
            for _ in range(3):
                write(rng, model, docs, ids)
            compare(rng, before, snapshot.collection("docs"))
    elif choice < 0.8:
        is_kept = rng.random() < 0.7
        inside = model if is_kept else copy.deepcopy(model)
        with db.transaction() as transaction:
            for _ in range(3):
                write(rng, inside, transaction.collection("docs"), ids)
                compare(rng, inside, transaction.collection("docs"))
            if not is_kept:
                transaction.rollback()
    elif choice < 0.92:
        change_vectors(rng, model, docs)
    else:
        db.compact()


@pytest.mark.parametrize("seed", range(4 * int(os.environ.get("CALICO_SCALE", 1))))
@pytest.mark.parametrize(("most", "first"), [(24, 12), (48, 12), (200, 150)])
def test_it_agrees_with_a_model(tmp_path, seed, most, first):
    """A collection of up to 32 rows has no index. The second size crosses that limit."""
    rng, model = random.Random(seed), Model(["title", "body"], {})
    id_type = ["int", "str"][seed % 2]
    ids = [n if id_type == "int" else f"row {n}" for n in range(most)]
    with calicodb.open(tmp_path) as db:
        vectors = {name: VECTORS[name] for name in model.names}
        docs = db.create_collection("docs", vectors=vectors, id_type=id_type, partition_by="tenant")
        add(rng, model, docs.add, ids[:first])
    for _ in range(3):
        with (
            calicodb.open(tmp_path, sync=False) as db,
            calicodb.open(tmp_path, read_only=True) as reader,
        ):
            followed = reader.collection("docs")
            compare(rng, model, db.collection("docs"))
            for _ in range(20):
                step(rng, model, db, ids)
                compare(rng, model, db.collection("docs"))
                if rng.random() < 0.3:
                    db.checkpoint()
                if rng.random() < 0.5:
                    reader.refresh()
                    compare(rng, model, followed)
            db.check()
