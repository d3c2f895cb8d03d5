"""How Calico and LanceDB load an application's rows, answer its queries, and are tuned."""

import bisect
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import calicodb
import numpy as np
from application_rows import Id, K, Kind, Query, Rows, tenant_name

COLLECTION = "docs"
RECALL = 0.95
# The values of Calico's `ef` and of LanceDB's `nprobes` that are tried: four to each doubling.
LADDER = sorted({round(2 ** (step / 4)) for step in range(45)})
HIGHEST_EF = 4096
# How many candidates for each hit LanceDB checks exactly.
REFINE_FACTORS = (16, 8, 4, 2, 1)
# A scan of the passing rows is tried only where at most this share of the rows passes.
MOST_PASSING_FOR_A_SCAN = 0.05

Search = Callable[[Query], Sequence[Id]]


@dataclass(frozen=True)
class Setting:
    name: str
    search: Search


@dataclass(frozen=True)
class Sample:
    """Queries, and the ids that each should find."""

    queries: Sequence[Query]
    answers: Sequence[set[Id]]

    def recall(self, found: Sequence[Sequence[Id]]) -> float:
        pairs = zip(self.answers, found, strict=True)
        right = sum(len(answer.intersection(ids)) for answer, ids in pairs)
        return right / sum(map(len, self.answers))

    def reached_by(self, setting: Setting) -> bool:
        return self.recall([setting.search(query) for query in self.queries]) >= RECALL

    def seconds(self, setting: Setting) -> float:
        start = time.perf_counter()
        for query in self.queries:
            setting.search(query)
        return time.perf_counter() - start


def least(ladder: Sequence[int], setting: Callable[[int], Setting], sample: Sample) -> int | None:
    """The least effort that reaches the recall, given that more effort never finds less."""
    at = bisect.bisect_left(ladder, True, key=lambda effort: sample.reached_by(setting(effort)))
    return ladder[at] if at < len(ladder) else None


class Store(Protocol):
    """A database that is open for one kind of query, with a cache of its own."""

    def most_thorough(self) -> Setting: ...
    def tune(self, sample: Sample) -> Setting: ...
    def pages_read(self) -> int | None: ...
    def close(self) -> None: ...


def load_calico(
    folder: Path, rows: Rows, memory: int, call: int, *, records: bool, **settings: Any
) -> float:
    """Returns the seconds from opening through closing. The rows are all made before that.

    Without `records`, the rows have only vectors and integer ids.
    """
    calls: list[tuple[Any, ...]] = []
    for first in range(0, len(rows), call):
        some = range(first, min(first + call, len(rows)))
        vectors = np.array(rows.vectors[some.start : some.stop])
        if records:
            ids = [rows.id(row) for row in some]
            metadata = [rows.metadata(row) for row in some]
            calls.append((ids, vectors, metadata, [rows.text(row) for row in some]))
        else:
            calls.append((some, vectors))
    start = time.perf_counter()
    with calicodb.open(folder, memory) as db:
        docs = db.create_collection(
            COLLECTION, rows.dim, id_type="str" if records else "int", **settings
        )
        for arguments in calls:
            docs.add(*arguments)
    return time.perf_counter() - start


class Calico:
    def __init__(self, folder: Path, rows: Rows, memory: int, kind: Kind) -> None:
        self._arguments = (folder, memory)
        self._kind = kind
        self._open()
        if (len(self._docs), self._docs.dim) != (len(rows), rows.dim):
            raise SystemExit(f"{folder} has other rows than this run: leave out --reuse")

    def _open(self) -> None:
        self._db = calicodb.open(*self._arguments, read_only=True)
        self._docs = self._db.collection(COLLECTION)

    def _search(self, query: Query, ef: int | None) -> Sequence[Id]:
        if self._kind.returns != "record" and query.vector is not None:
            ids: list[Id] = self._docs.search(query.vector, K, ef)[0].tolist()
            return ids
        where: dict[str, Any] | None = None
        if query.tenant is not None:
            where = {"tenant": tenant_name(query.tenant)}
        elif query.prices is not None:
            where = {"price": {"$gte": query.prices[0], "$lt": query.prices[1]}}
        hits = self._docs.query(query.vector, K, text=query.words, where=where, ef=ef)
        records = [(hit.id, hit.text, hit.metadata) for hit in hits]
        return [record[0] for record in records]

    def at(self, ef: int | None) -> Setting:
        return Setting(f"ef {ef}" if ef else "default", lambda query: self._search(query, ef))

    def most_thorough(self) -> Setting:
        return self.at(HIGHEST_EF)

    def tune(self, sample: Sample) -> Setting:
        ef = least(LADDER, self.at, sample) or HIGHEST_EF
        # Reopening empties the cache, so a run that is given this `ef` reads the same pages.
        self.close()
        self._open()
        return self.at(ef)

    def pages_read(self) -> int:
        return int(self._db.stats()["reads"])

    def close(self) -> None:
        self._db.close()


def connect_lancedb(folder: Path, memory: int) -> Any:
    """As in peers.py, its codes fill `memory` and its cache of indexes is twice as large."""
    os.environ.setdefault("LANCE_CPU_THREADS", "1")
    # A hybrid query that selects columns would log two warnings.
    os.environ.setdefault("LANCEDB_LOG", "error")
    import lancedb

    return lancedb.connect(folder, session=lancedb.Session(index_cache_size_bytes=2 * memory))


def lancedb_lists(rows: Rows) -> int:
    return max(1, int(len(rows) ** 0.5 / 2))


def load_lancedb(folder: Path, rows: Rows, memory: int) -> float:
    """Returns the seconds for writing all rows in one call, and then building every index."""
    db = connect_lancedb(folder, memory)
    import pyarrow as pa
    from lancedb.index import FTS, Bitmap, BTree, IvfRq

    every = range(len(rows))
    data = pa.Table.from_pylist(
        [{"id": rows.id(row), "text": rows.text(row)} | rows.metadata(row) for row in every]
    )
    vectors = pa.FixedSizeListArray.from_arrays(np.array(rows.vectors).ravel(), rows.dim)
    bits = min(8, max(1, 8 * memory // len(rows) // rows.dim))
    lists = IvfRq(
        num_partitions=lancedb_lists(rows), num_bits=bits, sample_rate=64, max_iterations=20
    )
    start = time.perf_counter()
    table = db.create_table(COLLECTION, data.append_column("vector", vectors))
    table.create_index("vector", config=lists)
    table.create_index("tenant", config=Bitmap())
    table.create_index("price", config=BTree())
    # Calico's default also keeps every word as it is.
    table.create_index("text", config=FTS(stem=False, remove_stop_words=False))
    return time.perf_counter() - start


class LanceDb:
    def __init__(self, folder: Path, rows: Rows, memory: int, kind: Kind) -> None:
        self._table = connect_lancedb(folder, memory).open_table(COLLECTION)
        self._rows = rows
        self._columns = ["id"]
        if kind.returns == "record":
            self._columns += ["text", "tenant", "price", "source"]
        if not kind.words:
            self._columns.append("_distance")
        if self._table.count_rows() != len(rows):
            raise SystemExit(f"{folder} has other rows than this run: leave out --reuse")

    def _search(self, query: Query, configure: Callable[[Any], Any]) -> Sequence[Id]:
        if query.words is None:
            request = self._table.search(query.vector)
        else:
            request = self._table.search(query_type="hybrid").vector(query.vector).text(query.words)
        if query.tenant is not None:
            request = request.where(f"tenant = '{tenant_name(query.tenant)}'", prefilter=True)
        elif query.prices is not None:
            low, high = query.prices
            request = request.where(f"price >= {low} AND price < {high}", prefilter=True)
        hits = configure(request).select(self._columns).limit(K).to_arrow()
        ids: list[Id] = hits["id"].to_pylist()
        return ids

    def _at(self, probes: int, refine: int) -> Setting:
        def configure(request: Any) -> Any:
            return request.nprobes(probes).refine_factor(refine)

        return Setting(f"{probes} lists, refine {refine}", lambda q: self._search(q, configure))

    def _scan(self) -> Setting:
        return Setting("scan", lambda q: self._search(q, lambda r: r.bypass_vector_index()))

    def most_thorough(self) -> Setting:
        return self._at(lancedb_lists(self._rows), max(REFINE_FACTORS))

    def tune(self, sample: Sample) -> Setting:
        """The fastest of the settings that reach the recall."""
        lists = lancedb_lists(self._rows)
        ladder = [probes for probes in LADDER if probes < lists] + [lists]
        settings = []
        for refine in REFINE_FACTORS:
            probes = least(ladder, partial(self._at, refine=refine), sample)
            if probes is None:
                break
            settings.append(self._at(probes, refine))
            # Checking fewer candidates never needs fewer lists.
            ladder = ladder[ladder.index(probes) :]
        passing = [self._rows.passing(query) for query in sample.queries]
        shares = [1.0 if some is None else len(some) / len(self._rows) for some in passing]
        if np.mean(shares) <= MOST_PASSING_FOR_A_SCAN:
            settings.append(self._scan())
        return min(settings, key=sample.seconds, default=self.most_thorough())

    def pages_read(self) -> None:
        """It reads through the system's cache, so the device sees few of its reads."""

    def close(self) -> None:
        del self._table
