"""Measure phrases, order, facets, groups, pages, sparse vectors and multi-vectors.

docs/benchmarks.md has the methods. Everything is in memory and on one thread, unless it says so.
Needs: apt-get install wordnet-base dict-gcide
       pip install . scipy tantivy threadpoolctl
       and for `groups` the set `tokens` from make_dataset.py
"""

import argparse
import datetime
import random
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import calicodb
import numpy as np
from make_dataset import definitions
from retrieval import Folder, dictionary, new_parser, plain, race, report, run_chosen, timed
from stores import K

QUERIES = 1000
Calls = dict[str, Callable[[Any], Any]]


def warm_race(case: str, entrants: Calls, items: list[Any]) -> None:
    """The first fifth of the items brings the pages into memory, and the others are timed."""
    for call in entrants.values():
        list(map(call, items[: len(items) // 5]))
    race(case, entrants, items[len(items) // 5 :])


def phrases(args: argparse.Namespace, folder: Folder) -> None:
    import tantivy

    texts, rng = dictionary(), random.Random(0)
    docs = calicodb.open(folder(), "2GiB").create_collection("docs", language="english")
    docs.add(range(len(texts)), texts=texts)
    builder = tantivy.SchemaBuilder()
    builder.add_text_field("text", stored=True, tokenizer_name="en_stem")
    index = tantivy.Index(builder.build(), str(folder()))
    writer = index.writer(512 << 20, 1)
    for text in texts:
        writer.add_document(tantivy.Document(text=text))
    writer.commit()
    writer.wait_merging_threads()
    index.reload()
    searcher = index.searcher()

    def peer(phrase: str, count: bool) -> Any:
        found = searcher.search(index.parse_query(f'"{phrase}"', ["text"]), K, count=count)
        return found.count if count else [searcher.doc(address) for _, address in found.hits]

    def best(phrase: str) -> Any:
        return docs.query(text=phrase, where={"$text": {"$phrase": phrase}})

    def count(phrase: str) -> int:
        return docs.count({"$text": {"$phrase": phrase}})

    split = [plain(text).split() for text in definitions()[:40_000]]
    for length in (2, 3):
        runs = [
            " ".join(it[at : at + length]) for it in split for at in range(len(it) - length + 1)
        ]
        common = [phrase for phrase, _ in Counter(runs).most_common(QUERIES // 4)]
        rng.shuffle(common)
        for kind, asked in [("drawn", rng.sample(runs, QUERIES)), ("the commonest", common)]:
            case = f"phrases of {length} words, {kind}"
            warm_race(case, {"calico": best, "tantivy": partial(peer, count=False)}, asked)
            race(f"{case}, counted", {"calico": count, "tantivy": partial(peer, count=True)}, asked)


def dated(folder: Folder, rows: int) -> calicodb.Collection:
    """WordNet's definitions again and again, with times in no order."""
    rng, texts = np.random.default_rng(0), definitions()
    first = datetime.datetime(2020, 1, 1)
    columns = rng.integers(10**8, size=rows), rng.integers(10, size=rows), rng.zipf(1.3, rows)
    metadata = [
        {"date": first + datetime.timedelta(seconds=at), "kind": kind, "source": f"s{n % 10_000}"}
        for at, kind, n in zip(*(column.tolist() for column in columns), strict=True)
    ]
    docs = calicodb.open(folder(), "4GiB", sync=False).create_collection("docs")
    docs.add(range(rows), None, metadata, [texts[row % len(texts)] for row in range(rows)])
    return docs


def order(args: argparse.Namespace, folder: Folder) -> None:
    sizes = {f"{rows} rows": dated(folder, rows) for rows in (100_000, 1_000_000)}
    first, rng = datetime.datetime(2020, 6, 1), random.Random(0)

    def before() -> dict[str, Any]:
        return {"date": {"$lt": first + datetime.timedelta(seconds=rng.randrange(8 * 10**7))}}

    filters: dict[str, Callable[[], Any]] = {
        "no filter": lambda: None,
        "a tenth": lambda: {"kind": rng.randrange(10)},
        "about a hundredth": lambda: {"source": f"s{rng.randrange(8, 40)}"},
        "before a date": before,
    }
    for name, where in filters.items():
        newest: Calls = {
            size: partial(docs.rows, limit=K, order_by="-date") for size, docs in sizes.items()
        }
        warm_race(f"the newest, {name}", newest, [where() for _ in range(QUERIES)])
        counts: Calls = {it: partial(sizes["1000000 rows"].facets, it) for it in ("kind", "source")}
        warm_race(f"facets of a million, {name}", counts, [where() for _ in range(50)])


def groups(args: argparse.Namespace, folder: Folder) -> None:
    base, queries = (np.load(args.data / "tokens" / name) for name in ("base.npy", "queries.npy"))
    base, texts = base[:100_000], definitions()
    for name, memory in [("in memory", 2 << 30), ("in a tenth", base.nbytes // 10)]:
        with calicodb.open(folder(), memory, sync=False) as db:
            docs = db.create_collection("docs", base.shape[1], language="english")
            metadata = [{"source": row // 20} for row in range(len(base))]
            docs.add(range(len(base)), base, metadata, texts[: len(base)])
            db.checkpoint()
            variants: dict[str, dict[str, Any]] = {"plain": {}, "page three": {"offset": 2 * K}}
            variants["grouped"] = {"group_by": "source"}

            def ask(at: int, lot: int, by: str, docs: calicodb.Collection, **more: Any) -> Any:
                """Each variant has queries of its own, so that none finds another's pages."""
                at += lot * 2 * QUERIES
                text = None if by == "meaning" else " ".join(texts[-at].split()[:6])
                return docs.query(None if by == "words" else queries[at], text=text, **more)

            for by in ("meaning", "words", "both"):
                calls: Calls = {
                    variant: partial(ask, lot=lot, by=by, docs=docs, **more)
                    for lot, (variant, more) in enumerate(variants.items())
                }
                warm_race(f"by {by}, {name}", calls, list(range(1, 2 * QUERIES)))


def sparse(args: argparse.Namespace, folder: Folder) -> None:
    """The weights are each word's count, damped, times its rarity."""
    import scipy.sparse

    counts = [Counter(plain(text).split()) for text in dictionary()]
    having = Counter(word for some in counts for word in some)
    numbers = {word: number for number, word in enumerate(having)}
    rarity = {word: float(np.log(len(counts) / rows)) for word, rows in having.items()}

    def weights(some: Counter[str]) -> dict[int, float]:
        known = (word for word in some if word in numbers)
        return {numbers[it]: rarity[it] * some[it] / (some[it] + 1.2) for it in known}

    vectors = [weights(some) for some in counts]
    docs = calicodb.open(folder(), "2GiB").create_collection("d", vectors={"t": {"sparse": True}})
    seconds = timed(partial(docs.add, range(len(vectors)), vectors))[1]
    report(f"{len(vectors)} sparse vectors", "seconds to add", {"calico": seconds})
    rows = [row for row, vector in enumerate(vectors) for _ in vector]
    columns = [index for vector in vectors for index in vector]
    values = np.array([weight for vector in vectors for weight in vector.values()], np.float32)
    by_row = scipy.sparse.csr_array((values, np.array([rows, columns], np.int32)))
    by_index = by_row.tocsc()

    def best(scores: Any) -> Any:
        return np.argpartition(-scores, K)[:K]

    def by_columns(query: dict[int, float]) -> Any:
        return best(by_index[:, list(query)] @ np.array(list(query.values()), np.float32))

    def by_rows(query: dict[int, float]) -> Any:
        dense = np.zeros(len(numbers), np.float32)
        dense[list(query)] = list(query.values())
        return best(by_row @ dense)

    short = [Counter(plain(text).split()) for text in definitions()[: 3 * QUERIES]]
    long = [short[at] + short[at + 1] + short[at + 2] for at in range(0, 3 * QUERIES, 3)]
    for some in (short[:QUERIES], long):
        asked = [query for query in map(weights, some) if query]
        calls: Calls = {"calico": docs.query, "scipy csc": by_columns, "scipy csr": by_rows}
        warm_race(f"sparse, {sum(map(len, asked)) / len(asked):.0f} weights", calls, asked)


def maxsim(args: argparse.Namespace, folder: Folder) -> None:
    """Calico also finds the candidates, and reads the hits. NumPy is handed the candidates."""
    from threadpoolctl import threadpool_limits

    rng, rows, dim = np.random.default_rng(0), 20_000, 128
    matrices = [rng.standard_normal((n, dim), np.float32) for n in rng.integers(40, 160, rows)]
    pooled = rng.standard_normal((rows, 8), np.float32)
    vectors = {"tokens": {"dim": dim, "multi": True}}
    docs = calicodb.open(folder(), "4GiB", sync=False).create_collection("d", 8, vectors=vectors)
    values: dict[str | None, Any] = {None: pooled, "tokens": matrices}
    docs.add(range(rows), values)
    list(docs)
    firsts = rng.standard_normal((QUERIES, 8), np.float32)
    seconds = rng.standard_normal((QUERIES, 32, dim), np.float32)
    asked = list(zip(firsts, seconds, docs.search(firsts, 100)[0].tolist(), strict=True))

    def each(query: Any) -> Any:
        return np.argsort([(query[1] @ matrices[row].T).max(1).sum() for row in query[2]])

    def joined(query: Any) -> Any:
        some = [matrices[row] for row in query[2]]
        starts = np.cumsum([0] + [len(matrix) for matrix in some[:-1]])
        return np.argsort(np.maximum.reduceat(query[1] @ np.concatenate(some).T, starts, 1).sum(0))

    calls: Calls = {"calico": lambda query: docs.query(query[0], rerank={"tokens": query[1]})}
    with threadpool_limits(1):
        warm_race("MaxSim of 100", calls | {"numpy, each": each, "numpy, joined": joined}, asked)


def main() -> None:
    run_chosen(new_parser(__doc__), phrases, order, groups, sparse, maxsim)


if __name__ == "__main__":
    main()
