"""The collection as its users see it."""

import operator
import os
import pickle
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from .. import _convert
from .._errors import ClosedError, Error, ExistsError, NotFoundError
from .._native import Hit, Row, Shards, check_rows
from . import _merging, _vectors
from ._cluster import MAX_SHARDS, ActorOptions, Cluster
from ._placement import Ids, ids_in, split, take

Where = Mapping[str, Any] | None

_T = TypeVar("_T")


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
        if settings.get("id_type") == "mixed":
            raise ValueError('the id_type of a sharded collection is "int" or "str"')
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
        self._last_settings = stored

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

    def _parts(
        self, keys: Ids, vectors: Any, metadata: Any, texts: Any, ttl: Any
    ) -> dict[int, list[Any]]:
        """Checks all rows, and gives each shard's ids, vectors, metadata, texts and ttl."""
        owners = dict(split(keys, self.shards))
        settings = self._cluster.settings(min(owners, default=0))
        vectors = _vectors.packed(vectors)
        metadata = None if metadata is None else list(_convert.per_row(metadata, "metadata"))
        texts = None if texts is None else list(_convert.per_row(texts, "text"))
        check_rows(settings, keys, vectors, metadata, texts, ttl)
        described = _vectors.vectors_in(settings)
        columns = {
            name: _vectors.column(given, described[name], len(keys))
            for name, given in _vectors.by_name(settings, vectors).items()
        }
        return {
            shard: [
                take(keys, at),
                {name: take(column, at) for name, column in columns.items()},
                take(metadata, at),
                take(texts, at),
                ttl,
            ]
            for shard, at in owners.items()
        }

    def add(
        self,
        ids: Any,
        vectors: Any = None,
        metadata: Any = None,
        texts: Any = None,
        *,
        ttl: Any = None,
    ) -> None:
        """Insert rows, or replace those with the same ids. All are checked before any is stored.

        After an error, some shards may have stored their rows. Adding all again is safe.
        """
        parts = self._parts(self._ids(ids, ordered=True), vectors, metadata, texts, ttl)
        self._cluster.write("add", parts)

    def update(
        self,
        ids: Any = None,
        *,
        where: Where = None,
        metadata: Any = None,
        texts: Any = None,
        vectors: Any = None,
        ttl: Any = None,
    ) -> int | None:
        """As a collection's, but atomic only within each shard. Running it again is safe."""
        cluster = self._cluster
        changes = {"metadata": metadata, "texts": texts, "vectors": vectors, "ttl": ttl}
        if ids is None or where is not None or all(it is None for it in changes.values()):
            keywords = [changes | {"ids": ids, "where": where}]
            return sum(cluster.write("update_where", dict.fromkeys(range(self.shards), keywords)))
        keys = self._ids(ids, ordered=True)
        parts = self._parts(keys, vectors, metadata, texts, ttl)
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
        return None

    def add_vector(
        self, name: str | None, dim: int | None = None, metric: str | None = None, **settings: Any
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

    def _ask(self, ask: Callable[[Shards], _T]) -> _T:
        """Asks with the settings as they last were, and again if those prove to have changed."""
        cluster, settings = self._cluster, self._last_settings

        def send(message: bytes) -> list[bytes]:
            pairs = enumerate(zip(cluster.actors, cluster.labels, strict=True))
            calls = {shard: actor.reply.remote(label, message) for shard, (actor, label) in pairs}
            replies = cluster.wait(calls)
            if replies[0][0] != settings:
                raise ValueError("the collection's settings have changed meanwhile")
            return [reply for _, reply in replies]

        try:
            return ask(Shards(settings, send))
        except (ValueError, TypeError):
            self._last_settings = self.settings
            if self._last_settings == settings:
                raise
        return self._ask(ask)

    def query(self, vector: Any = None, k: int | None = None, **query: Any) -> list[Hit]:
        """As a collection's."""
        return self._ask(lambda shards: shards.query(vector, k, **query))

    def explain(self, vector: Any = None, k: int | None = None, **query: Any) -> dict[str, Any]:
        """As a collection's, but for the plan: each shard runs the query on its own rows.

        The plan has theirs under "shards", and the estimates and the pages are their sums.
        """
        found = self._cluster.call_all("explain", _vectors.packed(vector), k, **query)
        begun = time.perf_counter()
        hits = len(self.query(vector, k, **query))
        return _merging.explanation(found, hits, time.perf_counter() - begun)

    def rows(
        self,
        where: Where = None,
        limit: int | None = None,
        offset: int = 0,
        *,
        order_by: str | None = None,
        vectors: bool = True,
    ) -> list[Row]:
        """As a collection's. Each shard sends up to `offset + limit` rows."""
        return self._ask(lambda shards: shards.rows(where, limit, offset, order_by, vectors))

    def facets(self, field: str, where: Where = None, limit: int = 10) -> dict[Any, int]:
        """As a collection's. Each shard sends the count of every value that it has."""
        return self._ask(lambda shards: shards.facets(field, where, limit))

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
