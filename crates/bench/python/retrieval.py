#!/usr/bin/env python3
"""Measure documents, keywords and filters from Python. docs/benchmarks.md has the methods.

Needs: apt-get install wordnet-base dict-gcide
       pip install . bm25s PyStemmer tantivy chromadb lancedb zvec
       and the sets `text` and `sift` from make_dataset.py, with what that needs
"""

import argparse
import gzip
import itertools
import random
import re
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import calicodb
import numpy as np
from make_dataset import definitions, installed
from stores import STORES, Documents, K, Store, Tantivy, Vectors

RECALL = 0.95
Folder = Callable[[], Path]
Experiment = Callable[[argparse.Namespace, Folder], None]


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def race(case: str, entrants: dict[str, Callable[[Any], Any]], items: Sequence[Any]) -> None:
    """They take turns on fifths of the items, and the median counts."""
    rates = defaultdict(list)
    for some in (items[turn::5] for turn in range(5)):
        for name, call in entrants.items():
            rates[name].append(len(some) / timed(partial(list, map(call, some)))[1])
    report(case, "a second", {name: statistics.median(all) for name, all in rates.items()})


def report(case: str, unit: str, figures: dict[str, float]) -> None:
    print(f"{case}, {unit}:", "; ".join(f"{n} {v:.4g}" for n, v in figures.items()), flush=True)


def size(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def plain(text: str) -> str:
    return " ".join(re.findall(r"[a-z0-9]+", text.lower()))


def worded(folder: Path, texts: list[str], memory: int = 1 << 30) -> calicodb.Database:
    """A database whose rows have a text, and a vector of one number."""
    db = calicodb.open(folder, memory)
    docs = db.create_collection("docs", 1, index="flat", language="english")
    docs.add(range(len(texts)), np.zeros((len(texts), 1), np.float32), texts=texts)
    db.checkpoint()
    return db


def cranfield(args: argparse.Namespace, folder: Folder) -> None:
    import bm25s
    import Stemmer
    from embed import embed

    def parts(file: str, tag: str) -> list[str]:
        return re.findall(f"<{tag}>(.*?)</{tag}>", (args.cranfield / file).read_text(), re.DOTALL)

    texts, queries = parts("cran.all.1400.xml", "text"), parts("cran.qry.xml", "title")
    relevant: dict[int, set[int]] = defaultdict(set)
    for line in (args.cranfield / "cranqrel.trec.txt").read_text().splitlines():
        query, _, row, grade = map(int, line.split())
        relevant[query - 1] |= {row - 1} if grade > 0 else set()

    def ndcg(answers: Iterable[Iterable[Any]]) -> float:
        gains = 1 / np.log2(np.arange(K) + 2)
        return statistics.fmean(
            sum(gain for gain, row in zip(gains, rows, strict=False) if row in relevant[query])
            / gains[: len(relevant[query])].sum()
            for query, rows in enumerate(answers)
        )

    split = partial(bm25s.tokenize, stemmer=Stemmer.Stemmer("english"), show_progress=False)
    peer, tantivy = bm25s.BM25(), Tantivy(folder(), texts)
    peer.index(split(texts), show_progress=False)
    docs = calicodb.open().create_collection("docs", 384, "cosine", language="english")
    docs.add(range(len(texts)), embed(texts, 256), texts=texts)
    pairs = list(zip(embed(queries, 256), queries, strict=True))
    figures = {
        name: ndcg([hit.id for hit in docs.query(v, text=t, weight=weight)] for v, t in pairs)
        for name, weight in [("words", 1.0), ("meaning", 0.0), ("both", 0.5)]
    }
    figures["bm25s"] = ndcg(peer.retrieve(split(queries), k=K, show_progress=False).documents)
    figures["tantivy"] = ndcg(tantivy.rows(plain(query)) for query in queries)
    report("Cranfield", "nDCG@10", figures)


def dictionary() -> list[str]:
    """The entries of the GNU Collaborative International Dictionary of English."""
    with gzip.open(installed("/usr/share/dictd", "dict-gcide") / "gcide.dict.dz") as file:
        entries = re.split(r"\n\n(?=\S)", file.read().decode(errors="replace"))
    random.Random(0).shuffle(entries)
    return [" ".join(entry.split()) for entry in entries]


def keywords_in(name: str, texts: list[str], asked: list[str], folder: Folder) -> None:
    seconds = defaultdict(list)
    for _ in range(3):
        path = folder()
        db, took = timed(partial(worded, path, texts))
        db.close()
        seconds["calico"].append(took)
        tantivy, took = timed(partial(Tantivy, folder(), texts))
        seconds["tantivy"].append(took)
    case = f"{name}, {len(texts)} texts of {sum(map(len, texts)) // len(texts)} bytes"
    report(case, "seconds", {name: statistics.median(all) for name, all in seconds.items()})
    tenth = size(path) // 10
    report(case, "seconds in a tenth", {"calico": timed(lambda: worded(folder(), texts, tenth))[1]})
    ample, small = (
        calicodb.open(path, memory, read_only=True).collection("docs") for memory in (None, tenth)
    )
    entrants: dict[str, Callable[[str], Any]] = {
        "calico": lambda words: ample.query(text=words),
        "calico in a tenth": lambda words: small.query(text=words),
        "tantivy": tantivy.rows,
        "tantivy without texts": tantivy.addresses,
    }
    for words in asked:
        entrants["calico"](words)
    for length in (3, 12):
        race(f"{name}, {length} words", entrants, [" ".join(q.split()[:length]) for q in asked])


def keywords(args: argparse.Namespace, folder: Folder) -> None:
    short = definitions()
    asked = [plain(text) for text in short[:2000]]
    keywords_in("WordNet", short[2000:], asked, folder)
    keywords_in("GCIDE", dictionary(), asked, folder)


def filters_on(vectors: Vectors, queries: Vectors, folder: Folder) -> None:
    rng, rows = np.random.default_rng(0), len(vectors)
    with calicodb.open(folder(), "8GiB", sync=False) as db:
        docs = db.create_collection("docs", vectors.shape[1])
        docs.add(range(rows), vectors, [{"time": time} for time in rng.permutation(rows).tolist()])
        for share in (1.0, 0.5, 0.1, 0.01):
            seconds = defaultdict(list)
            for number, query in enumerate(queries[:1500]):
                docs.add([rows + number], [-query], [{"time": number}])
                where = {"time": {"$gte": int(rows * (1 - share)) + number // 2}}
                search = partial(docs.search, query, where=where if number % 2 else None)
                seconds["filter" if number % 2 else "none"].append(timed(search)[1])
            figures = {name: 1e6 * statistics.median(all) for name, all in seconds.items()}
            report(f"{rows} rows, {share:.0%} pass", "microseconds", figures)


def filters(args: argparse.Namespace, folder: Folder) -> None:
    base, queries = (np.load(args.data / "sift" / name) for name in ("base.npy", "queries.npy"))
    filters_on(base[:200_000], queries, folder)
    # The second million is the first with its halves swapped.
    filters_on(np.concatenate([base, np.roll(base, 64, 1)]), queries, folder)


def documents(args: argparse.Namespace, rows: int) -> Documents:
    vectors = np.load(args.data / "text" / "base.npy")[:rows]
    return Documents(vectors, definitions()[:rows], [2000 + row * 7 % 20 for row in range(rows)])


def least_effort(store: Store, queries: Vectors, since: int, truth: Sequence[set[str]]) -> int:
    for effort in (8, 12, 16, 24, 32, 48, 64, 96, 128):
        pairs = zip(queries, truth, strict=True)
        found = sum(len(true & {*store.filtered(query, since, effort)}) for query, true in pairs)
        if found >= RECALL * K * len(truth):
            break
    return effort


def stores(args: argparse.Namespace, folder: Folder) -> None:
    docs, queries = documents(args, 50_000), np.load(args.data / "text" / "queries.npy")[:1000]
    made = {store.__name__: timed(partial(store, folder(), docs)) for store in STORES}
    report("adding 50,000", "seconds", {name: seconds for name, (_, seconds) in made.items()})
    for since in (2018, 2010, 2000):
        passing = np.flatnonzero(np.array(docs.years) >= since)
        nearest = np.argsort(-queries[:100] @ docs.vectors[passing].T)[:, :K]
        truth = [{str(row) for row in passing[rows]} for rows in nearest]
        efforts = {
            name: least_effort(s, queries[:100], since, truth) for name, (s, _) in made.items()
        }
        calls: dict[str, Callable[[Any], Any]] = {
            f"{name} at {efforts[name]}": partial(store.filtered, since=since, effort=efforts[name])
            for name, (store, _) in made.items()
        }
        race(f"{len(passing) / 500:.0f}% pass", calls, list(queries[100:400]))

    def hybrid(name: str, pair: tuple[Vectors, str]) -> Any:
        return made[name][0].hybrid(*pair, efforts[name])

    pairs = list(zip(queries, map(plain, definitions()[80_000:]), strict=False))
    race("hybrid", {name: partial(hybrid, name) for name in made if hybrid(name, pairs[0])}, pairs)


def updates(args: argparse.Namespace, folder: Folder) -> None:
    pool, rng = documents(args, 30_000), random.Random(0)
    for rows, whole in itertools.product((2000, 20_000), (True, False)):
        path = folder()
        with calicodb.open(path) as db:
            docs = db.create_collection("docs", 384, "cosine", language="english")
            docs.add(range(rows), pool.vectors[:rows], pool.metadata()[:rows], pool.texts[:rows])
        sizes = {"fresh": size(path) / 2**20}
        with calicodb.open(path) as db:
            for new in range(20_000, 30_000):
                db.collection("docs").update(
                    [rng.randrange(rows)],
                    metadata=[{"year": pool.years[new]}],
                    texts=[pool.texts[new]] if whole else None,
                    vectors=[pool.vectors[new]] if whole else None,
                )
            sizes["open"] = size(path) / 2**20
        case = f"10,000 updates of {'all' if whole else 'metadata'} in {rows} rows"
        report(case, "MiB", sizes | {"closed": size(path) / 2**20})


def new_parser(description: str | None) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )


def run_chosen(parser: argparse.ArgumentParser, *offered: Experiment) -> None:
    """Runs those that the command line names, each with a scratch folder of its own."""
    experiments = {one.__name__: one for one in offered}
    parser.add_argument("experiments", nargs="+", choices=experiments)
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--scratch", type=Path, default=Path("target"), help="on a real disk")
    args = parser.parse_args()
    for name in args.experiments:
        with tempfile.TemporaryDirectory(dir=args.scratch) as scratch:
            experiments[name](args, lambda: Path(tempfile.mkdtemp(dir=scratch)))


def main() -> None:
    parser = new_parser(__doc__)
    parser.add_argument("--cranfield", type=Path, default=Path("data/cranfield"), help="as TREC")
    run_chosen(parser, cranfield, keywords, filters, stores, updates)


if __name__ == "__main__":
    main()
