"""Calico as a store for LangGraph. It needs `pip install 'calicodb[langgraph]'`.

An item is a row. Its id is its namespace and its key, its text is its value as JSON, and the
embeddings of its fields are one multi-vector, so the nearest of them gives its score.
"""

import asyncio
import hashlib
import json
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timezone
from typing import Any

from langgraph.store.base import (
    BaseStore,
    GetOp,
    IndexConfig,
    Item,
    ListNamespacesOp,
    MatchCondition,
    Op,
    PutOp,
    Result,
    SearchItem,
    SearchOp,
    TTLConfig,
    ensure_embeddings,
    get_text_at_path,
)

from ._errors import ExistsError, NotFoundError
from ._native import Hit, Row
from ._store import Opening, Place, Where, equal_to

__all__ = ["CalicoStore"]

_VECTOR = "embeddings"
_MAX_FACETS = 65_536
# A longer string is filtered by its hash.
_LONG = 200


def _prefix(namespace: Sequence[str]) -> str:
    if any(not label or "." in label for label in namespace):
        raise ValueError(f"a label of the namespace {namespace} is empty or has a period")
    return "".join(f"{label}." for label in namespace)


def _id(op: GetOp | PutOp) -> str:
    """No label is empty, so two periods end the namespace."""
    return f"{_prefix(op.namespace)}.{op.key}"


def _label(key: str) -> str:
    return key.replace("%", "%25").replace(".", "%2E")


def _comparable(value: Any) -> Any:
    """What a filter is tested on. A list equals only an equal list, and none of its items."""
    if isinstance(value, Mapping):
        return {_label(key): _comparable(item) for key, item in value.items()}
    if isinstance(value, list | tuple) or isinstance(value, str) and len(value) > _LONG:
        return "\0" + hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
    return value


def _tests(field: str, wanted: Any) -> Iterator[Where]:
    if not isinstance(wanted, Mapping):
        yield equal_to(field, [_comparable(wanted)])
        return
    for key, operand in wanted.items():
        if not key.startswith("$"):
            yield from _tests(f"{field}.{_label(key)}", operand)
        elif key in ("$eq", "$ne"):
            equal = equal_to(field, [_comparable(operand)])
            yield equal if key == "$eq" else {"$not": equal}
        elif key in ("$gt", "$gte", "$lt", "$lte"):
            yield {field: {key: operand}}
        else:
            raise ValueError(f"{key} is none of $eq, $ne, $gt, $gte, $lt and $lte")


def _parts(row: Row | Hit) -> dict[str, Any]:
    namespace, _, key = str(row.id).partition("..")
    metadata = row.metadata or {}
    times = {
        name: datetime.fromtimestamp(metadata[name] / 1e9, timezone.utc)
        for name in ("created_at", "updated_at")
    }
    value = json.loads(row.text or "{}")
    return {"namespace": tuple(namespace.split(".")), "key": key, "value": value} | times


def _matches(namespace: tuple[str, ...], condition: MatchCondition) -> bool:
    step = 1 if condition.match_type == "prefix" else -1
    pairs = zip(condition.path[::step], namespace[::step], strict=False)
    return len(namespace) >= len(condition.path) and all(a in ("*", b) for a, b in pairs)


class CalicoStore(BaseStore):
    """LangGraph's items in a collection of a Calico database.

    `path` is a directory, an open database, or None for a temporary one. `index` and `ttl` are
    LangGraph's own settings, and other keywords go to `calicodb.open`. A batch's reads come before
    its writes, which are atomic.
    """

    supports_ttl = True

    def __init__(
        self,
        path: Place = None,
        collection: str = "store",
        *,
        index: IndexConfig | None = None,
        ttl: TTLConfig | None = None,
        **options: Any,
    ) -> None:
        self.index_config, self.ttl_config = index, ttl
        self.embeddings = ensure_embeddings(index.get("embed")) if index else None
        self._opening = Opening(path, options)
        with self._opening.closed_on_error():
            db = self._opening.db
            self._items = db.create_collection(collection, id_type="str", exist_ok=True)
            if index:
                vector = {"dim": index["dims"], "metric": "cosine", "multi": True}
                with suppress(ExistsError):
                    if _VECTOR not in self._items.settings.get("vectors", {}):
                        self._items.add_vector(_VECTOR, index["dims"], "cosine", multi=True)
                db.create_collection(
                    collection, id_type="str", vectors={_VECTOR: vector}, exist_ok=True
                )

    def close(self) -> None:
        """Close the database, unless it was handed in open."""
        self._opening.close()

    def batch(self, ops: Iterable[Op]) -> list[Result]:
        results: list[Result] = []
        puts: dict[str, PutOp] = {}
        for op in ops:
            if isinstance(op, PutOp):
                puts[_id(op)] = op
                results.append(None)
            elif isinstance(op, GetOp):
                results.append(self._get(op))
            elif isinstance(op, SearchOp):
                results.append(self._search(op))
            elif isinstance(op, ListNamespacesOp):
                results.append(self._namespaces(op))
            else:
                raise TypeError(f"a store has no operation {type(op).__name__}")
        if puts:
            self._put(puts)
        return results

    async def abatch(self, ops: Iterable[Op]) -> list[Result]:
        return await asyncio.to_thread(self.batch, list(ops))

    def _refresh(self, rows: Sequence[Row | Hit]) -> None:
        for row in rows:
            if minutes := (row.metadata or {}).get("ttl"):
                with suppress(NotFoundError):
                    self._items.update([row.id], ttl=60 * minutes)

    def _get(self, op: GetOp) -> Item | None:
        if (row := self._items.get(_id(op))) is None:
            return None
        self._refresh([row] if op.refresh_ttl else [])
        return Item(**_parts(row))

    def _search(self, op: SearchOp) -> list[SearchItem]:
        tests = [{"namespace": {"$prefix": _prefix(op.namespace_prefix)}}]
        where: dict[str, Any] = {"$and": [*tests, *_tests("value", op.filter or {})]}
        rows: list[Row | Hit] = []
        offset = op.offset
        if op.query and self.embeddings and op.limit:
            vectors = {_VECTOR: [self.embeddings.embed_query(op.query)]}
            rows += self._items.query(vectors, op.limit, where=where, offset=offset)
            # Those without embeddings follow.
            offset -= self._items.count(where | {"embedded": True}) if len(rows) < op.limit else 0
            where["embedded"] = False
        if len(rows) < op.limit:
            limit, offset = op.limit - len(rows), max(offset, 0)
            rows += self._items.rows(where, limit, offset, order_by="created_at", vectors=False)
        self._refresh(rows if op.refresh_ttl else [])
        return [SearchItem(**_parts(row), score=getattr(row, "score", None)) for row in rows]

    def _namespaces(self, op: ListNamespacesOp) -> list[tuple[str, ...]]:
        prefixes = set(self._items.facets("namespace", limit=_MAX_FACETS))
        if len(prefixes) == _MAX_FACETS:
            prefixes = {(row.metadata or {})["namespace"] for row in self._items}
        namespaces = (tuple(prefix.split(".")[:-1]) for prefix in prefixes)
        conditions = op.match_conditions or ()
        found = {
            it[: op.max_depth] for it in namespaces if all(_matches(it, c) for c in conditions)
        }
        return sorted(found)[op.offset : op.offset + op.limit]

    def _embed(self, puts: Mapping[str, PutOp]) -> dict[str, list[list[float]]]:
        vectors = defaultdict(list)
        if self.embeddings and self.index_config:
            usual = self.index_config.get("fields") or ["$"]
            texts = [
                (id, text)
                for id, op in puts.items()
                if op.value is not None and op.index is not False
                for path in (usual if op.index is None else op.index)
                for text in get_text_at_path(op.value, path)
            ]
            embedded = self.embeddings.embed_documents([text for _, text in texts]) if texts else []
            for (id, _), vector in zip(texts, embedded, strict=True):
                # A vector of zeros has no direction.
                if any(vector):
                    vectors[id].append(vector)
        return dict(vectors)

    def _put(self, puts: Mapping[str, PutOp]) -> None:
        vectors, now = self._embed(puts), time.time_ns()
        earlier = self._items.get_many(list(puts))
        with self._opening.db.batch() as batch:
            for place, ((id, op), old) in enumerate(zip(puts.items(), earlier, strict=True)):
                if op.value is None:
                    batch.delete(self._items, [id])
                    continue
                text = json.dumps(dict(op.value), ensure_ascii=False)
                metadata = {
                    "namespace": _prefix(op.namespace),
                    "value": _comparable(json.loads(text)),
                    "created_at": old.metadata["created_at"]
                    if old and old.metadata
                    else now + place,
                    "updated_at": now + place,
                    "embedded": id in vectors,
                    "ttl": op.ttl,
                }
                own = {_VECTOR: [vectors[id]]} if id in vectors else None
                ttl = None if op.ttl is None else 60 * op.ttl
                batch.add(self._items, [id], own, [metadata], [text], ttl=ttl)
