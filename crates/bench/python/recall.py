"""Measure the recall that a search gets when it asks for one, and its speed beside the best `ef`.

Each set is loaded as a graph with ample memory, and as lists in a tenth of its size. Each line is
measured on a fresh opening: the recall of the first call, and that after some thousand queries.
Needs: pip install . faiss-cpu
       and sets from make_dataset.py
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import calicodb
import faiss
import numpy as np
from numpy.typing import NDArray

Vectors = NDArray[np.float32]
MIB = 1 << 20
TURNS = 3
# The set's first queries are the first call, the next teach the index, and the rest are timed.
FIRST = slice(0, 500)
LEARNING = slice(500, 4000)
TIMED = slice(4000, 5000)


@dataclass(frozen=True)
class Case:
    k: int
    one_in: int
    """One row in so many passes its filter."""

    @classmethod
    def parse(cls, text: str) -> "Case":
        k, _, one_in = text.partition("/")
        return cls(int(k), int(one_in or 1))

    @property
    def where(self) -> dict[str, Any] | None:
        return {"bucket": {"$lt": 1000 // self.one_in}} if self.one_in > 1 else None


def buckets(rows: int) -> NDArray[np.int64]:
    return np.random.default_rng(0).integers(1000, size=rows)


def limits(base: Vectors, queries: Vectors, case: Case) -> Vectors:
    """The distance of each query's true `k`th row, with room for rounding."""
    rows = base if case.one_in == 1 else base[buckets(len(base)) < 1000 // case.one_in]
    kth = faiss.knn(queries, rows, case.k)[1][:, -1]
    found: Vectors = ((rows[kth] - queries) ** 2).sum(1, keepdims=True) * (1 + 2e-5)
    return found


def least_ef(reaches: Callable[[int], bool]) -> int:
    low, high = 0, 8
    while high < 65_536 and not reaches(high):
        low, high = high, 2 * high
    while high - low > max(1, high // 24):
        middle = (low + high) // 2
        low, high = (low, middle) if reaches(middle) else (middle, high)
    return high


class Asker:
    """One opening, which is asked one kind of query in batches on one thread."""

    def __init__(self, db: calicodb.Database, queries: Vectors, case: Case, limit: Vectors) -> None:
        self.db, self.docs = db, db.collection("rows")
        self.queries, self.case, self.limit = queries, case, limit

    def search(self, part: slice, **effort: Any) -> Vectors:
        case = self.case
        return self.docs.search(self.queries[part], case.k, where=case.where, threads=1, **effort)[
            1
        ]

    def recall(self, part: slice, **effort: Any) -> float:
        return float((self.search(part, **effort) <= self.limit[part]).mean())

    def race(self, *efforts: dict[str, Any]) -> list[tuple[float, float]]:
        """The queries a second and the pages for a query, of each effort."""
        rates: list[list[float]] = [[] for _ in efforts]
        pages = [0.0 for _ in efforts]
        count = len(self.queries[TIMED])
        for _ in range(TURNS):
            for at, effort in enumerate(efforts):
                reads = self.db.stats()["reads"]
                start = time.perf_counter()
                self.search(TIMED, **effort)
                rates[at].append(count / (time.perf_counter() - start))
                pages[at] += (self.db.stats()["reads"] - reads) / count / TURNS
        return [(statistics.median(own), read) for own, read in zip(rates, pages, strict=True)]

    def line(self, recall: float, only_fixed: bool) -> str:
        text = ""
        if not only_fixed:
            first = self.recall(FIRST, recall=recall)
            self.search(LEARNING, recall=recall)
            text = f"first {first:.3f}  later {self.recall(TIMED, recall=recall):.3f}  "
        ef = least_ef(lambda ef: self.recall(TIMED, ef=ef) >= recall)
        (rate, pages), *asked = self.race({"ef": ef}, *([] if only_fixed else [{"recall": recall}]))
        text += f"best ef {ef:<5} {rate:>7.0f}/s {pages:>5.1f} pages"
        return text + "".join(f"  asking {own / rate:.2f}x {read:.1f} pages" for own, read in asked)


def load(folder: str, base: Vectors, memory: int, index: Any, call: int) -> float:
    metadata = [{"bucket": bucket} for bucket in buckets(len(base)).tolist()]
    start = time.perf_counter()
    with calicodb.open(folder, memory) as db:
        docs = db.create_collection("rows", base.shape[1], index=index)
        for first in range(0, len(base), call):
            part = slice(first, first + call)
            docs.add(range(len(base))[part], base[part], metadata[part])
    return time.perf_counter() - start


def measure(data: Path, args: argparse.Namespace) -> None:
    base, queries = np.load(data / "base.npy"), np.load(data / "queries.npy")[: TIMED.stop]
    limit = {case: limits(base, queries, case) for case in args.cases}
    for index in args.indexes:
        memory = max(MIB, base.nbytes // 10) if index == "ivf" else 5 * base.nbytes + 256 * MIB
        with tempfile.TemporaryDirectory(dir=args.scratch) as folder:
            seconds = load(folder, base, memory, index, args.call or len(base))
            print(f"{data.name}, {index}: loaded in {seconds:.1f} s", flush=True)
            for case in args.cases:
                for recall in args.recalls:
                    with calicodb.open(folder, memory, read_only=True) as db:
                        line = Asker(db, queries, case, limit[case]).line(recall, args.only_fixed)
                    print(f"  k={case.k:<4} 1/{case.one_in:<4} {recall}  {line}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sets", type=Path, nargs="+", help="folders from make_dataset.py")
    parser.add_argument("--scratch", type=Path, default=Path(), help="a folder on the disk")
    parser.add_argument("--indexes", nargs="+", default=["hnsw", "ivf"], choices=["hnsw", "ivf"])
    parser.add_argument("--recalls", type=float, nargs="+", default=[0.95, 0.99])
    parser.add_argument(
        "--cases",
        type=Case.parse,
        nargs="+",
        default=[Case(1, 1), Case(10, 1), Case(100, 1), Case(10, 10)],
        help="k, or k/N if one row in N is to pass a filter",
    )
    parser.add_argument("--call", type=int, help="rows in one `add`, if not all")
    parser.add_argument("--only-fixed", action="store_true", help="measure only the best `ef`")
    args = parser.parse_args()
    for data in args.sets:
        measure(data, args)


if __name__ == "__main__":
    main()
