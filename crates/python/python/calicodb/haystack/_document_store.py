"""Documents as rows. Their blobs are in a table beside the collection."""

import json
import os
import threading
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from haystack import Document, default_from_dict, default_to_dict
from haystack.dataclasses import ByteStream, SparseEmbedding
from haystack.document_stores.errors import DuplicateDocumentError
from haystack.document_stores.types import DuplicatePolicy

from .._errors import ConflictError, ExistsError, NotFoundError
from .._native import Collection, Database, Hit, Row, Table
from .._store import Metric, Opening, Place, Where, listed
from ._filters import where_of

_T = TypeVar("_T")
SPARSE = "sparse"
# The documents of one transaction have about so many bytes.
_TOGETHER = 16 << 20
_ALL: Where = {"$id": {"$exists": True}}

# A pipeline that is loaded makes a store for each of its components.
_openings: weakref.WeakValueDictionary[tuple[int, str], Opening] = weakref.WeakValueDictionary()
_opening_lock = threading.Lock()


def _shared_opening(place: Place, options: dict[str, Any]) -> Opening:
    if place is None or isinstance(place, Database) or place == ":memory:":
        return Opening(place, options)
    key = (os.getpid(), os.path.realpath(os.path.expanduser(place)))
    with _opening_lock:
        opening = _openings.get(key)
        if opening is None or opening.options != options:
            opening = _openings[key] = Opening(place, options)
        return opening


def _encode_blob(blob: ByteStream) -> bytes:
    return json.dumps([blob.meta, blob.mime_type]).encode() + b"\n" + blob.data


def _decode_blob(stored: bytes) -> ByteStream:
    head, _, data = stored.partition(b"\n")
    meta, mime_type = json.loads(head)
    return ByteStream(data, meta, mime_type)


def _documents(rows: Sequence[Row | Hit], blobs: Sequence[bytes | None]) -> list[Document]:
    documents = []
    for row, blob in zip(rows, blobs, strict=True):
        weights = row.vectors.get(SPARSE)
        documents.append(
            Document(
                id=str(row.id),
                content=row.text,
                blob=None if blob is None else _decode_blob(blob),
                meta=row.metadata or {},
                score=getattr(row, "score", None),
                embedding=None if row.vector is None else row.vector.tolist(),
                sparse_embedding=(
                    None if weights is None else SparseEmbedding([*weights], [*weights.values()])
                ),
            )
        )
    return documents


def _lots(documents: list[Document]) -> list[list[Document]]:
    lots: list[list[Document]] = []
    size = _TOGETHER
    for document in documents:
        if size >= _TOGETHER:
            lots.append([])
            size = 0
        lots[-1].append(document)
        size += 4096 + len(document.content or "") + 4 * len(document.embedding or ())
        size += 0 if document.blob is None else len(document.blob.data)
    return lots


class CalicoDocumentStore:
    """Haystack's documents in a collection of a Calico database.

    `path` is a directory, an open database, or None for a temporary one. The first embedding gives
    the collection its dimension, and `metric` is "cosine" unless it has another. Other keywords go
    to `calicodb.open`. Embeddings are stored as 32-bit floats.
    """

    def __init__(
        self,
        path: Place = None,
        collection: str = "docs",
        *,
        metric: Metric | None = None,
        language: str | None = None,
        **options: Any,
    ) -> None:
        self._opening: Opening | None = _shared_opening(path, options)
        self._db, self._name, self._metric = self._opening.db, collection, metric
        self._blobs = f"{collection}.blobs"
        self._arguments = options | {"path": self._opening.path, "collection": collection}
        self._arguments |= {"metric": metric, "language": language}
        try:
            stored = self._db.collection(collection).settings
        except NotFoundError:
            stored = {}
        if metric is not None and stored.get("metric", metric) != metric:
            raise ExistsError(f"the collection {collection!r} has the metric {stored['metric']}")
        if language is not None or stored.get("id_type") != "str":
            wanted: dict[str, Any] = stored | {"id_type": "str", "language": language}
            self._db.create_collection(collection, **wanted, exist_ok=True)

    @property
    def collection(self) -> Collection:
        return self._db.collection(self._name)

    def close(self) -> None:
        """Let go of the database. It closes with the last store on it, unless it was handed in."""
        self._opening = None
        with suppress(AttributeError):
            del self._db

    def to_dict(self) -> dict[str, Any]:
        if self._arguments["path"] is None and not self._db.is_temporary:
            raise ValueError("a store on an open database cannot be serialised: give its path")
        described: dict[str, Any] = default_to_dict(self, **self._arguments)
        return described

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> "CalicoDocumentStore":
        store: CalicoDocumentStore = default_from_dict(cls, data)
        return store

    def _change(self, change: Callable[[Collection, Table], _T]) -> _T:
        while True:
            with suppress(ConflictError), self._db.transaction() as transaction:
                return change(transaction.collection(self._name), transaction.table(self._blobs))

    def _read(self, read: Callable[[Collection], Sequence[Row | Hit]]) -> list[Document]:
        with self._db.snapshot() as view:
            rows = read(view.collection(self._name))
            if self._blobs not in self._db.tables():
                return _documents(rows, [None] * len(rows))
            return _documents(rows, view.table(self._blobs).get_many(str(it.id) for it in rows))

    def count_documents(self) -> int:
        return len(self.collection)

    def count_documents_by_filter(self, filters: dict[str, Any]) -> int:
        return self.collection.count(where_of(filters))

    def filter_documents(self, filters: dict[str, Any] | None = None) -> list[Document]:
        """In the order of their ids."""
        return self._read(lambda docs: docs.rows(where_of(filters)))

    def _add_vectors(self, documents: list[Document]) -> None:
        """Gives the collection those that it lacks. Another thread may do so at the same time."""
        docs, settings = self.collection, self.collection.settings
        dim = next((len(it.embedding) for it in documents if it.embedding is not None), None)
        with suppress(ExistsError):
            if dim is not None and "dim" not in settings:
                docs.add_vector(None, dim, self._metric or "cosine")
        has_sparse = any(it.sparse_embedding is not None for it in documents)
        with suppress(ExistsError):
            if has_sparse and SPARSE not in settings.get("vectors", {}):
                docs.add_vector(SPARSE, sparse=True)

    def write_documents(
        self, documents: list[Document], policy: DuplicatePolicy = DuplicatePolicy.NONE
    ) -> int:
        """The default policy is to fail. They are stored in order, about 16 MiB at a time."""
        if not isinstance(documents, list) or not all(isinstance(it, Document) for it in documents):
            raise ValueError("write_documents takes a list of Documents")

        def new_ones(docs: Collection, given: list[Document]) -> list[Document]:
            if policy == DuplicatePolicy.OVERWRITE:
                return given
            new: dict[str, Document] = {}
            for document in given:
                if document.id not in new and document.id not in docs:
                    new[document.id] = document
                elif policy != DuplicatePolicy.SKIP:
                    raise DuplicateDocumentError(f"the id {document.id!r} is there already")
            return list(new.values())

        def write(docs: Collection, blobs: Table, lot: list[Document]) -> int:
            lot = new_ones(docs, lot)
            vectors: dict[str | None, list[Any]] = {
                None: [it.embedding for it in lot],
                SPARSE: [it.sparse_embedding for it in lot],
            }
            docs.add(
                [it.id for it in lot],
                {name: all for name, all in vectors.items() if any(it is not None for it in all)},
                [it.meta or None for it in lot],
                [it.content for it in lot],
            )
            for document in lot:
                if document.blob is not None:
                    blobs[document.id] = _encode_blob(document.blob)
                elif document.id in blobs:
                    del blobs[document.id]
            return len(lot)

        lots = _lots(documents)
        if len(lots) > 1:
            new_ones(self.collection, documents)
        self._add_vectors(documents)
        return sum(self._change(partial(write, lot=lot)) for lot in lots)

    def _delete(self, find: Callable[[Collection], list[str]]) -> int:
        def delete(docs: Collection, blobs: Table) -> int:
            ids = find(docs)
            for id in ids:
                if id in blobs:
                    del blobs[id]
            return docs.delete(ids)

        return self._change(delete)

    def _delete_where(self, where: Where) -> int:
        return self._delete(lambda docs: [str(it.id) for it in docs.rows(where, vectors=False)])

    def delete_documents(self, document_ids: list[str]) -> None:
        self._delete(lambda _: listed(document_ids))

    def delete_all_documents(self) -> None:
        self._delete_where(_ALL)

    def delete_by_filter(self, filters: dict[str, Any]) -> int:
        if (where := where_of(filters)) is None:
            raise ValueError("the filter is empty: delete_all_documents deletes them all")
        return self._delete_where(where)

    def update_by_filter(self, filters: dict[str, Any], meta: dict[str, Any]) -> int:
        """A field that is None is removed."""
        return self.collection.update(where=where_of(filters) or _ALL, metadata=meta) or 0

    def retrieve(
        self,
        filters: dict[str, Any] | None,
        top_k: int,
        *,
        embedding: list[float] | None = None,
        sparse_embedding: SparseEmbedding | None = None,
        **query: Any,
    ) -> list[Document]:
        """What the retrievers call. Other keywords are those of `Collection.query`."""
        settings, where = self.collection.settings, where_of(filters)
        vectors: dict[str | None, Any] = {}
        if embedding is not None and "dim" in settings:
            vectors[None] = embedding
        if sparse_embedding is not None and SPARSE in settings.get("vectors", {}):
            vectors[SPARSE] = sparse_embedding
        if not vectors and query.get("text") is None:
            return []
        return self._read(lambda docs: docs.query(vectors or None, top_k, where=where, **query))
