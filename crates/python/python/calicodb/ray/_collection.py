"""The collection as its users see it."""

import operator
import os
import pickle
from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from .. import _convert
from .._errors import ClosedError, Error
from .._native import Hit, Row, check_rows
from . import _merging
from ._cluster import MAX_SHARDS, ActorOptions, Cluster
from ._placement import Ids, ids_in, split, take

Where = Mapping[str, Any] | None

_MAX_HITS, _MAX_DIVERSE = 65_536, 4096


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
            self._settings = cluster.open(None if shards is None else int(shards), settings)
        except BaseException:
            cluster.stop()
            raise
        self._open: Cluster | None = cluster
        self.shards = len(cluster.actors)
        self.dim: int = self._settings["dim"]
        self.metric: str = self._settings["metric"]

    @property
    def _cluster(self) -> Cluster:
        if self._open is None:
            raise ClosedError("the sharded collection is closed")
        return self._open

    @property
    def actors(self) -> list[Any]:
        """Ray's handle of each shard's actor."""
        return list(self._cluster.actors)

    def _ids(self, ids: Any, ordered: bool) -> Ids:
        is_text = self._settings["id_type"] == "str"
        return (_convert.string_ids if is_text else _convert.integer_ids)(ids, ordered)

    def add(self, ids: Any, vectors: ArrayLike, metadata: Any = None, texts: Any = None) -> None:
        """Insert rows, or replace those with the same ids. All are checked before any is stored.

        After an error, some shards may have stored their rows. Adding all again is safe.
        """
        cluster, keys = self._cluster, self._ids(ids, ordered=True)
        floats = _convert.floats(vectors, self.dim)
        metadata = None if metadata is None else list(_convert.per_row(metadata, "metadata"))
        texts = None if texts is None else list(_convert.per_row(texts, "text"))
        kind = (self.dim, self.metric, self._settings["id_type"], self._settings["dtype"])
        check_rows(kind, keys, floats, metadata, texts)
        columns = (keys, floats.reshape(-1, self.dim), metadata, texts)
        parts = split(keys, self.shards)
        cluster.write("add", {shard: [take(it, at) for it in columns] for shard, at in parts})

    def add_dataset(
        self,
        dataset: Any,
        id: str = "id",
        vector: str | None = None,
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
            arguments = {shard: (table.take(at), id, vector, text) for shard, at in parts}
            cluster.send(ticket, "add_frame", arguments)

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
        floats = _convert.floats(queries, self.dim)
        return _merging.nearest(self._cluster.call_all("search", floats, k, ef, where, **more), k)

    def query(
        self,
        vector: ArrayLike | None = None,
        k: int | None = None,
        *,
        text: str | None = None,
        where: Where = None,
        ef: int | None = None,
        weight: float = 0.5,
        radius: float | None = None,
        diversity: float = 0.0,
        candidates: int | None = None,
        vectors: bool = False,
    ) -> list[Hit]:
        """As a collection's. Each shard weighs words by how rare they are among its own rows."""
        cluster, wanted = self._cluster, 10 if k is None else k
        common = {"where": where, "ef": ef, "vectors": vectors or diversity > 0}
        asked = {"text": text, "weight": weight, "radius": radius, "candidates": candidates}
        if not diversity and (vector is None or text is None):
            found = cluster.call_all("query", vector, k, **asked, **common)
            return _merging.best(
                found, _MAX_HITS if k is None and radius is not None else wanted, text is None
            )

        # The shards get other arguments, so one checks these under a filter that passes nothing.
        nothing = {"where": {"": {"$in": []}}, "diversity": diversity}
        cluster.wait({0: cluster.start_call(0, "query", vector, k, **asked, **nothing)})
        most = _MAX_DIVERSE if diversity else _MAX_HITS
        breadth = max(candidates or min(max(4 * wanted, 20), most), wanted)
        if vector is None or text is None:
            found = cluster.call_all("query", vector, breadth, text=text, **common)
            hits = _merging.best(found, breadth, text is None)
        else:
            calls = {
                shard: actor.both_sides.remote(label, vector, text, weight, k=breadth, **common)
                for shard, (actor, label) in enumerate(
                    zip(cluster.actors, cluster.labels, strict=True)
                )
            }
            near, worded = zip(*cluster.wait(calls), strict=True)
            sides = _merging.best(near, breadth, True), _merging.best(worded, breadth, False)
            hits = _merging.fuse(*sides, weight, breadth)
        hits = [hit for hit in hits if radius is None or (hit.distance or 0) <= radius]
        if diversity:
            hits = _merging.diversify(
                hits[:breadth], wanted, diversity, self.metric, text is not None
            )
        return [hit if vectors else _merging.changed(hit, vector=None) for hit in hits[:wanted]]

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
            return cluster.delete(dict.fromkeys(range(self.shards), ids), where)
        keys = self._ids(ids, ordered=False)
        return cluster.delete({it: take(keys, at) for it, at in split(keys, self.shards)}, None)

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
