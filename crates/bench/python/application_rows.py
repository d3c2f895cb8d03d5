"""An application's rows and queries, and their exact answers. All are the same in every run."""

import hashlib
import random
import re
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from make_dataset import definitions
from numpy.typing import NDArray

Vectors = NDArray[np.float32]
Id = int | str

K = 10
TENANTS = 1000
ROWS_AN_ARRIVAL = 20
# A definition has 59 bytes on average, so a text has about 900.
DEFINITIONS_A_TEXT = 15
SOURCES = ("web", "mail", "chat", "wiki", "ticket")
WORDS_A_QUERY = 6
# The exact search holds at most so many distances at once.
DISTANCES_AT_ONCE = 1 << 26


@dataclass(frozen=True)
class Kind:
    """A kind of query: what it sends, and what comes with each hit."""

    name: str
    title: str
    returns: Literal["int", "str", "record"] = "record"
    vector: bool = True
    words: bool = False
    least_letters: int = 1
    """Five leaves out "the", "with" and most other words that nearly every text has."""
    tenant: bool = False
    passing: float | None = None
    """The share of the rows that its range of prices takes in."""


INTS = Kind("ints", "integer ids alone", returns="int")
KINDS = (
    INTS,
    Kind("strings", "string ids alone", returns="str"),
    Kind("records", "with texts and metadata"),
    Kind("tenant", "and a tenant", tenant=True),
    Kind("half", "and half of the prices", passing=0.5),
    Kind("tenth", "and a tenth", passing=0.1),
    Kind("hundredth", "and a hundredth", passing=0.01),
    Kind("hybrid", "a vector and six words", words=True),
    Kind("keywords", "the same with long words", words=True, least_letters=5),
)
WORDS = Kind("words", "six words alone", vector=False, words=True)
PARTITION = Kind("partition", "an active tenant", tenant=True)


@dataclass(frozen=True)
class Query:
    vector: Vectors | None
    words: str | None
    tenant: int | None
    prices: tuple[float, float] | None
    """The lower bound is inclusive, and the upper exclusive."""


def tenant_name(tenant: int) -> str:
    return f"tenant-{tenant:04}"


def zipf_tenants(rows: int) -> NDArray[np.int64]:
    """Each row's tenant. The nth largest gets 1/n as many rows as the largest."""
    weights = 1 / np.arange(1, TENANTS + 1)
    arrivals = -(-rows // ROWS_AN_ARRIVAL)
    tenants = np.random.default_rng(1).choice(TENANTS, arrivals, p=weights / weights.sum())
    return np.repeat(tenants, ROWS_AN_ARRIVAL)[:rows]


class Rows:
    """Ids, texts and metadata are made on demand, so a run that loads nothing starts quickly."""

    def __init__(self, vectors: Vectors, tenants: NDArray[np.int64]) -> None:
        count = len(vectors)
        rng = np.random.default_rng(0)
        self.vectors = vectors
        self.tenants = tenants
        self.prices = rng.permutation(count) / 100
        self._sources = rng.integers(len(SOURCES), size=count)
        self._id_bytes = rng.bytes(16 * count)
        self._definitions = definitions()
        self._parts = rng.integers(0, len(self._definitions), (count, DEFINITIONS_A_TEXT), np.int32)

    def __len__(self) -> int:
        return len(self.vectors)

    @property
    def dim(self) -> int:
        return int(self.vectors.shape[1])

    def id(self, row: int) -> str:
        return str(uuid.UUID(bytes=self._id_bytes[16 * row : 16 * row + 16], version=4))

    def text(self, row: int) -> str:
        return ". ".join(self._definitions[part] for part in self._parts[row].tolist())

    def metadata(self, row: int) -> dict[str, Any]:
        return {
            "tenant": tenant_name(self.tenants[row]),
            "price": float(self.prices[row]),
            "source": SOURCES[self._sources[row]],
        }

    def passing(self, query: Query) -> NDArray[np.intp] | None:
        """The rows that pass the query's filter, or `None` if it has no filter."""
        if query.tenant is not None:
            return np.flatnonzero(self.tenants == query.tenant)
        if query.prices is not None:
            low, high = query.prices
            return np.flatnonzero((self.prices >= low) & (self.prices < high))
        return None


def make_queries(
    rows: Rows, kind: Kind, vectors: Vectors, askers: Sequence[int] | None = None
) -> list[Query]:
    """One query for each vector.

    Its tenant is one of `askers`. Without them it is a random row's, so large tenants ask more.
    """
    rng = random.Random(kind.name)
    queries = []
    for vector in vectors:
        row = rng.randrange(len(rows))
        words = tenant = prices = None
        if kind.words:
            every = re.findall("[A-Za-z]+", rows.text(row))
            long_enough = [word for word in every if len(word) >= kind.least_letters]
            words = " ".join(rng.sample(long_enough, WORDS_A_QUERY))
        if kind.tenant:
            tenant = rng.choice(askers) if askers else int(rows.tenants[row])
        if kind.passing is not None:
            width = max(1, round(kind.passing * len(rows)))
            first = rng.randrange(len(rows) - width + 1)
            prices = (first / 100, (first + width) / 100)
        queries.append(Query(vector if kind.vector else None, words, tenant, prices))
    return queries


def nearest_rows(rows: Rows, queries: Sequence[Query], vectors: Vectors) -> NDArray[np.int64]:
    """For each query, the `K` nearest rows by L2 that pass its filter, padded with -1."""
    nearest = np.full((len(queries), K), -1)
    norms = np.einsum("ij,ij->i", rows.vectors, rows.vectors)
    step = max(1, DISTANCES_AT_ONCE // len(rows))
    for first in range(0, len(queries), step):
        # The query's own norm is left out, since it does not change the order.
        block = (-2 * vectors[first : first + step]) @ rows.vectors.T
        block += norms
        for number, distances in enumerate(block, first):
            passing = rows.passing(queries[number])
            if passing is not None:
                distances = distances[passing]
            best = np.argpartition(distances, min(K, len(distances)) - 1)[:K]
            nearest[number, : len(best)] = best if passing is None else passing[best]
    return nearest


def exact_answers(rows: Rows, kind: Kind, queries: Sequence[Query], cache: Path) -> list[set[Id]]:
    """The ids that each query should find. The search is kept in `cache` for later runs."""
    vectors = np.array([query.vector for query in queries], np.float32)
    filters = repr([(query.tenant, query.prices) for query in queries])
    digest = hashlib.sha256(filters.encode())
    for array in (vectors, rows.vectors[::1000], rows.tenants, rows.prices):
        digest.update(array.tobytes())
    file = cache / f"{digest.hexdigest()[:16]}.npy"
    if not file.exists():
        cache.mkdir(exist_ok=True)
        np.save(file, nearest_rows(rows, queries, vectors))
    return [
        {row if kind.returns == "int" else rows.id(row) for row in nearest if row >= 0}
        for nearest in np.load(file).tolist()
    ]
