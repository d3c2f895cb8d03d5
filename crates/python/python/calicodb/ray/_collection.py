"""The collection as its users see it."""

import operator
import os
import pickle
import time
from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from .. import _convert
from .._errors import ClosedError, Error, ExistsError, NotFoundError
from .._native import Hit, Row, check_rows
from . import _merging, _vectors
from ._cluster import MAX_SHARDS, ActorOptions, Cluster
from ._placement import Ids, ids_in, split, take

Where = Mapping[str, Any] | None

_DEFAULT_K, _MAX_HITS, _MAX_DIVERSE = 10, 65_536, 4096


def _most_hits(k: int | None, radius: float | None, is_plain: bool) -> int:
    """A query `is_plain` if it has neither fusion nor diversity."""
    if k is not None:
        return k
    return _MAX_HITS if is_plain and radius is not None else _DEFAULT_K


class ShardedCollection:
    """A collection whose rows are spread over `shards` databases under `path`, each in an actor.

    It is created if it is not there. To open it, `path` is enough. `memory` and `threads` are each
    shard's, and other keywords are those of `create_collection`. A shard that gives no sign of life
    for `timeout` seconds raises `ShardError`. `actor_options` go to Ray, and may be a function of
    the shard's number.

    A write is atomic within each shard, but not across them.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        shards: int | None = None,
        dim: int | None = None,
        metric: str | None = None,
        memory: int | str | None = None,
        *,
        threads: int | None = None,
        timeout: float = 60.0,
        actor_options: ActorOptions = None,
        **settings: Any,
    ) -> None:
        if shards is not None and not 1 <= operator.index(shards) <= MAX_SHARDS:
            raise ValueError(f"shards must be from 1 to {MAX_SHARDS}, not {shards}")
        if not 0 < timeout < 1e6:
            raise ValueError(f"timeout must be a positive number of seconds, not {timeout}")
        if "://" in str(path):
            raise ValueError(f"path must be a folder on the nodes, not the address {path}")
        settings |= {name: it for name, it in [("dim", dim), ("metric", metric)] if it is not None}
        options = {"memory": memory, "threads": threads, "timeout": timeout}
        cluster = Cluster(os.path.abspath(os.path.expanduser(path)), options, actor_options)
        try:
            stored = cluster.open(None if shards is None else int(shards), settings)
        except BaseException:
            cluster.stop()
            raise
        self._open: Cluster | None = cluster
        self.shards = len(cluster.actors)
        self._has_string_ids = stored["id_type"] == "str"

    @property
    def _cluster(self) -> Cluster:
        if self._open is None:
            raise ClosedError("the sharded collection is closed")
        return self._open

    @property
    def actors(self) -> list[Any]:
        """Ray's handle of each shard's actor."""
        return list(self._cluster.actors)

    @property
    def settings(self) -> dict[str, Any]:
        """As a collection's. Each "index" is the kind that shard 0 has now."""
        return self._cluster.settings()

    @property
    def dim(self) -> int | None:
        """That of the default vector, or None."""
        return _vectors.default_vector(self.settings).get("dim")

    @property
    def metric(self) -> str | None:
        """That of the default vector, or None."""
        return _vectors.default_vector(self.settings).get("metric")

    def _ids(self, ids: Any, ordered: bool) -> Ids:
        return (_convert.string_ids if self._has_string_ids else _convert.integer_ids)(ids, ordered)

    def _parts(self, keys: Ids, vectors: Any, metadata: Any, texts: Any) -> dict[int, list[Any]]:
        """Checks all rows, and gives each shard's ids, vectors, metadata and texts."""
        owners = dict(split(keys, self.shards))
        settings = self._cluster.settings(min(owners, default=0))
        vectors = _vectors.packed(vectors)
        metadata = None if metadata is None else list(_convert.per_row(metadata, "metadata"))
        texts = None if texts is None else list(_convert.per_row(texts, "text"))
        check_rows(settings, keys, vectors, metadata, texts)
        described = _vectors.vectors_in(settings)
        columns = {
            name: _vectors.column(given, described[name]["dim"], len(keys))
            for name, given in _vectors.by_name(settings, vectors).items()
        }
        return {
            shard: [
                take(keys, at),
                {name: take(column, at) for name, column in columns.items()},
                take(metadata, at),
                take(texts, at),
            ]
            for shard, at in owners.items()
        }

    def add(self, ids: Any, vectors: Any = None, metadata: Any = None, texts: Any = None) -> None:
        """Insert rows, or replace those with the same ids. All are checked before any is stored.

        After an error, some shards may have stored their rows. Adding all again is safe.
        """
        parts = self._parts(self._ids(ids, ordered=True), vectors, metadata, texts)
        self._cluster.write("write", {shard: ["add", *part] for shard, part in parts.items()})

    def update(
        self, ids: Any, *, metadata: Any = None, texts: Any = None, vectors: Any = None
    ) -> None:
        """As a collection's, but atomic only within each shard. Running it again is safe."""
        if metadata is None and texts is None and vectors is None:
            raise ValueError("update needs metadata, texts or vectors")
        cluster, keys = self._cluster, self._ids(ids, ordered=True)
        parts = self._parts(keys, vectors, metadata, texts)
        counts = {
            shard: cluster.start_call(shard, "count", {"$id": {"$in": part[0]}})
            for shard, part in parts.items()
        }
        if sum(cluster.wait(counts)) < len(set(keys)):
            for key, row in zip(keys, self.get_many(keys), strict=True):
                if row is None:
                    raise NotFoundError(f"there is no row with the id {key}")
        for error in cluster.write("update", parts):
            if error is not None:
                raise error

    def add_vector(
        self, name: str | None, dim: int, metric: str | None = None, **settings: Any
    ) -> None:
        """As a collection's. After a `ShardError`, run it again."""
        if name in _vectors.vectors_in(self.settings):
            raise ExistsError(f"the collection has the vector {name!r} already")
        self._cluster.change_vectors("add_vector", name, {"dim": dim, "metric": metric} | settings)

    def drop_vector(self, name: str | None) -> None:
        """As a collection's. After a `ShardError`, run it again."""
        shards = map(self._cluster.settings, range(self.shards))
        if not any(name in _vectors.vectors_in(settings) for settings in shards):
            raise NotFoundError(f"the collection has no vector {name!r}")
        self._cluster.change_vectors("drop_vector", name)

    def add_dataset(
        self,
        dataset: Any,
        id: str = "id",
        vector: str | Mapping[Any, str] | None = None,
        text: str | None = None,
        *,
        batch_size: int = 65_536,
    ) -> int:
        """Add the rows of a Ray dataset in parallel, and return their number.

        The columns are as for `add_frame`. No row passes through this process, and of two with one
        id either may win. After an error some rows are stored, and adding all again is safe.
        """
        cluster = self._cluster

        def store(table: Any, ticket: str) -> None:
            if id not in table.column_names:
                raise ValueError(f"there is no column {id!r}: the columns are {table.column_names}")
            parts = split(self._ids(ids_in(table[id]), ordered=True), self.shards)
            arguments = {it: ("add_frame", table.take(at), id, vector, text) for it, at in parts}
            cluster.send(ticket, "write", arguments)

        def attempt(table: Any, ticket: str) -> dict[str, Any]:
            # Ray would hide an exception in one of its own, so it travels as the result.
            try:
                store(table, ticket)
            except (Error, ValueError, TypeError) as error:
                return {"rows": [0], "error": [pickle.dumps(error).hex()]}
            return {"rows": [len(table)], "error": [""]}

        rows = 0
        with cluster.ticket() as ticket:
            outcomes = dataset.map_batches(
                attempt, fn_args=[ticket], batch_format="pyarrow", batch_size=batch_size
            )
            for outcome in outcomes.iter_rows():
                if outcome["error"]:
                    raise pickle.loads(bytes.fromhex(outcome["error"]))
                rows += int(outcome["rows"])
        return rows

    def search(
        self,
        queries: ArrayLike,
        k: int = 10,
        ef: int | None = None,
        where: Where = None,
        **more: Any,
    ) -> _merging.Answer:
        """The ids and exact distances of the `k` nearest rows that the shards find."""
        found = self._cluster.call_all("search", _vectors.packed(queries), k, ef, where, **more)
        return _merging.nearest(found, k)

    def measure_recall(
        self,
        queries: ArrayLike,
        k: int = 10,
        where: Where = None,
        recall: float | None = None,
        *,
        ef: int | None = None,
        **more: Any,
    ) -> float:
        """The share of the true nearest rows of all shards that `search` finds."""
        found = self.search(queries, k, ef, where, recall=recall, **more)[1]
        return _merging.recall(found, self.search(queries, k, None, where, recall=1, **more)[1])

    def query(
        self,
        vector: Any = None,
        k: int | None = None,
        *,
        text: str | None = None,
        where: Where = None,
        using: str | None = None,
        recall: float | None = None,
        ef: int | None = None,
        weight: float = 0.5,
        radius: float | None = None,
        diversity: float = 0.0,
        candidates: int | None = None,
        vectors: bool = False,
    ) -> list[Hit]:
        """As a collection's. Each shard weighs words by how rare they are among its own rows."""
        cluster, wanted = self._cluster, _DEFAULT_K if k is None else k
        vector = _vectors.packed(vector)
        count = len(vector) if isinstance(vector, Mapping) else int(vector is not None)
        is_fused = count + (text is not None) > 1
        common = {"where": where, "recall": recall, "ef": ef, "vectors": vectors or diversity > 0}
        given = {"text": text, "using": using, "weight": weight, "radius": radius}
        given["candidates"] = candidates
        if not diversity and not is_fused:
            found = cluster.call_all("query", vector, k, **given, **common)
            return _merging.best(found, _most_hits(k, radius, is_plain=True), text is None)

        # The shards get other arguments, so one checks these under a filter that passes nothing.
        nothing = {"where": {"": {"$in": []}}, "diversity": diversity}
        cluster.wait({0: cluster.start_call(0, "query", vector, k, **given, **nothing)})
        settings = self.settings
        asked = _vectors.by_name(settings, vector, using)
        most = _MAX_DIVERSE if diversity else _MAX_HITS
        breadth = max(candidates or min(max(4 * wanted, 20), most), wanted)
        if is_fused:
            hits = self._fused(asked, text, 0 if text is None else weight, breadth, common)
        else:
            found = cluster.call_all("query", asked, breadth, text=text, **common)
            hits = _merging.best(found, breadth, text is None)
        if radius is not None:
            hits = [hit for hit in hits if hit.distance is not None and hit.distance <= radius]
        if diversity:
            name = next(iter(asked), _vectors.default_name(settings)) if using is None else using
            metric = _vectors.vectors_in(settings)[name]["metric"]
            by_score = is_fused or text is not None
            hits = _merging.diversify(hits[:breadth], wanted, diversity, name, metric, by_score)
        return [hit if vectors else _merging.without_vectors(hit) for hit in hits[:wanted]]

    def _fused(
        self,
        asked: _vectors.ByName,
        text: str | None,
        weight: float,
        breadth: int,
        common: dict[str, Any],
    ) -> list[Hit]:
        """Each source's candidates are merged across the shards before the sources are fused."""
        cluster = self._cluster
        calls = {
            shard: actor.candidates.remote(label, asked, text, weight, k=breadth, **common)
            for shard, (actor, label) in enumerate(zip(cluster.actors, cluster.labels, strict=True))
        }
        near, worded = zip(*cluster.wait(calls), strict=True)
        by_meaning = [_merging.best(found, breadth, True) for found in zip(*near, strict=True)]
        return _merging.fuse(by_meaning, _merging.best(worded, breadth, False), weight, breadth)

    def explain(self, vector: Any = None, k: int | None = None, **query: Any) -> dict[str, Any]:
        """As a collection's. Each shard runs the query on its own rows.

        The plan has theirs under "shards", and the estimates and the pages are their sums.
        """
        begun = time.perf_counter()
        found = self._cluster.call_all("explain", _vectors.packed(vector), k, **query)
        is_plain = query.get("text") is None and not query.get("diversity")
        most = _most_hits(k, query.get("radius"), is_plain)
        return _merging.explanation(found, most, time.perf_counter() - begun)

    def get(self, id: Any) -> Row | None:
        """The row with that id, or None."""
        rows = self.get_many(id)
        if len(rows) != 1:
            raise TypeError("give one id")
        return rows[0]

    def get_many(self, ids: Any) -> list[Row | None]:
        """The row with each of these ids, or None."""
        cluster, keys = self._cluster, self._ids(ids, ordered=False)
        parts = dict(split(keys, self.shards))
        calls = {it: cluster.start_call(it, "get_many", take(keys, at)) for it, at in parts.items()}
        rows: list[Row | None] = [None] * len(keys)
        for positions, found in zip(parts.values(), cluster.wait(calls), strict=True):
            for at, row in zip(positions, found, strict=True):
                rows[at] = row
        return rows

    def delete(self, ids: Any = None, *, where: Where = None) -> int:
        """Delete the rows with these `ids`, or those that pass `where`, and count them."""
        cluster = self._cluster
        if ids is None or where is not None or isinstance(ids, Mapping):
            return sum(cluster.write("delete", dict.fromkeys(range(self.shards), (ids, where))))
        keys = self._ids(ids, ordered=False)
        parts = {shard: (take(keys, at), None) for shard, at in split(keys, self.shards)}
        return sum(cluster.write("delete", parts))

    def count(self, where: Where = None) -> int:
        """The number of rows that pass `where`, or of all."""
        return sum(self._cluster.call_all("count", where))

    def __len__(self) -> int:
        return self.count()

    def __contains__(self, id: Any) -> bool:
        return self.get(id) is not None

    def close(self) -> None:
        """Close the shards and end their actors, also for copies of this object."""
        cluster, self._open = self._open, None
        if cluster is not None:
            try:
                cluster.each("close")
            finally:
                cluster.stop()

    def __enter__(self) -> "ShardedCollection":
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()
