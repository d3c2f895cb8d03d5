"""The store as LlamaIndex sees it."""

import os
import uuid
import weakref
from collections.abc import Sequence
from typing import Any

from llama_index.core.bridge.pydantic import PrivateAttr
from llama_index.core.schema import BaseNode, MetadataMode, TextNode
from llama_index.core.vector_stores.types import (
    BasePydanticVectorStore,
    MetadataFilters,
    VectorStoreQuery,
    VectorStoreQueryResult,
)
from llama_index.core.vector_stores.utils import metadata_dict_to_node, node_to_metadata_dict

from .._errors import NotFoundError
from .._native import Database, Hit, Row
from .._store import Metric, Place, Store, Where, all_of, id_or_new, refuse_unknown, with_ids
from ._filters import from_documents, translate
from ._retrievers import PartialListing

# The stores of this process that have no path, under the names that `to_dict` gives them.
_PATHLESS: weakref.WeakValueDictionary[str, Store] = weakref.WeakValueDictionary()


def _node(found: Hit | Row) -> BaseNode:
    metadata, text = found.metadata or {}, found.text or ""
    if "_node_content" not in metadata:
        return TextNode(id_=str(found.id), text=text, metadata=metadata)
    return metadata_dict_to_node(metadata, text)


def _ranking(query: VectorStoreQuery, mmr_threshold: float | None) -> dict[str, Any]:
    """The arguments of `Collection.query` for the query's mode."""
    mode, k = getattr(query.mode, "value", query.mode), query.similarity_top_k
    if mode == "default":
        return {"vector": query.query_embedding, "k": k}
    if mode in ("text_search", "sparse"):
        k = k if query.sparse_top_k is None else query.sparse_top_k
        return {"text": query.query_str, "k": k}
    if mode == "mmr":
        relevance = query.mmr_threshold if mmr_threshold is None else mmr_threshold
        diversity = 0.5 if relevance is None else 1 - relevance
        return {"vector": query.query_embedding, "k": k, "diversity": diversity}
    if mode != "hybrid":
        raise ValueError(f"the modes are default, mmr, hybrid, text_search and sparse, not {mode}")
    if query.query_embedding is None or query.query_str is None:
        raise ValueError("the mode hybrid needs both query_embedding and query_str")
    return {
        "vector": query.query_embedding,
        "text": query.query_str,
        # Alpha is the vector's share.
        "weight": 0.5 if query.alpha is None else 1 - query.alpha,
        "k": k if query.hybrid_top_k is None else query.hybrid_top_k,
        "candidates": None if query.sparse_top_k is None else max(k, query.sparse_top_k),
    }


class CalicoVectorStore(BasePydanticVectorStore):
    """Nodes in a collection of a Calico database.

    `path` is a directory, an open database, or None for a temporary one. A new collection gets
    `metric`, by default "cosine", and `language`. One that exists must agree with those that are
    given. Other keywords go to `calicodb.open`.

    The query modes are default, mmr, hybrid, and text_search or sparse for words alone. A keyword
    that a method does not know is a `TypeError`.
    """

    stores_text: bool = True
    _store: Store = PrivateAttr()

    def __init__(
        self,
        path: Place = None,
        collection: str = "docs",
        *,
        metric: Metric | None = None,
        language: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(stores_text=True)
        self._store = Store(path, collection, metric, language, options)

    @classmethod
    def class_name(cls) -> str:
        return "CalicoVectorStore"

    @property
    def client(self) -> Database:
        return self._store.db

    def close(self) -> None:
        """Close the database, unless it was handed in open."""
        self._store.close()

    def persist(self, persist_path: str | None = None, fs: Any = None) -> None:
        """Every write is in the database's own folder already, so nothing is written here."""
        if self._store.db.is_temporary:
            raise ValueError(
                "a temporary CalicoVectorStore cannot be persisted: create it with a path,"
                " or copy it to one with store.client.backup(path)"
            )

    def to_dict(self, **kwargs: Any) -> dict[str, Any]:
        """What `from_dict` needs to reach the same nodes. Without a path, only in this process."""
        refuse_unknown("to_dict", kwargs)
        store = self._store
        if store.path is None:
            name = next((name for name, it in _PATHLESS.items() if it is store), uuid.uuid4().hex)
            _PATHLESS[name] = store
            place = {"open_store": name}
        else:
            place = {"path": store.path, **store.options}
        return {"class_name": self.class_name(), "collection": store.name} | store.settings | place

    @classmethod
    def from_dict(cls, data: dict[str, Any], **kwargs: Any) -> "CalicoVectorStore":
        arguments = data | kwargs
        arguments.pop("class_name", None)
        name, path = arguments.pop("open_store", None), arguments.get("path")
        if "path" in kwargs or (path is not None and os.path.isdir(path)):
            return cls(**arguments)
        if (original := _PATHLESS.get(name)) is None:
            raise NotFoundError(f"the store's database is not here: {path or 'it had no path'}")
        return cls(original.db, **arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        # LlamaIndex's own pickling would take the database out of both the copy and the original.
        return self.from_dict, (self.to_dict(),)

    def add(self, nodes: Sequence[BaseNode], **kwargs: Any) -> list[str]:
        """Insert nodes, or replace those with the same ids. One whose id is "" gets a new one."""
        refuse_unknown("add", kwargs)
        nodes = [node.model_copy(update={"id_": id_or_new(node.node_id)}) for node in nodes]
        ids = [node.node_id for node in nodes]
        self._store.add(
            ids,
            [node.get_embedding() for node in nodes],
            [node_to_metadata_dict(node, True) for node in nodes],
            [node.get_content(MetadataMode.NONE) for node in nodes],
        )
        return ids

    def delete(self, ref_doc_id: str, **delete_kwargs: Any) -> None:
        refuse_unknown("delete", delete_kwargs)
        if (collection := self._store.find()) is not None:
            collection.delete(where={"ref_doc_id": {"$eq": ref_doc_id}})

    def delete_nodes(
        self,
        node_ids: list[str] | None = None,
        filters: MetadataFilters | None = None,
        **delete_kwargs: Any,
    ) -> None:
        """Delete the nodes that have one of these ids and pass `filters`. Give one or both."""
        refuse_unknown("delete_nodes", delete_kwargs)
        if (collection := self._store.find()) is None:
            return
        if (where := translate(collection, filters)) is not None:
            collection.delete(where=all_of(where, with_ids(collection, node_ids)))
        elif node_ids is not None:
            collection.delete(node_ids)
        else:
            raise ValueError("delete_nodes takes node_ids or filters: clear() deletes all nodes")

    async def adelete_nodes(
        self,
        node_ids: list[str] | None = None,
        filters: MetadataFilters | None = None,
        **delete_kwargs: Any,
    ) -> None:
        # The base class drops the keywords.
        self.delete_nodes(node_ids, filters, **delete_kwargs)

    def clear(self) -> None:
        self._store.clear()

    def get_nodes(
        self, node_ids: list[str] | None = None, filters: MetadataFilters | None = None
    ) -> list[BaseNode]:
        if (collection := self._store.find()) is None:
            return []
        where = translate(collection, filters)
        if node_ids is not None and where is None:
            return [_node(row) for row in collection.get_many(node_ids) if row is not None]
        rows = collection.rows(all_of(where, with_ids(collection, node_ids)))
        return [_node(row) for row in rows]

    def query(
        self,
        query: VectorStoreQuery,
        *,
        where: MetadataFilters | Where | None = None,
        filter: MetadataFilters | Where | None = None,
        recall: float | None = None,
        ef: int | None = None,
        mmr_threshold: float | None = None,
        **kwargs: Any,
    ) -> VectorStoreQueryResult:
        """`where` and `filter` take Calico's syntax too, and hold beside the query's filters."""
        unsupported = [
            name for name in ("output_fields", "embedding_field") if getattr(query, name)
        ]
        refuse_unknown("query", [*kwargs, *unsupported])
        ranking, hits = _ranking(query, mmr_threshold), []
        if (collection := self._store.find()) is not None:
            node_ids = None if isinstance(query.node_ids, PartialListing) else query.node_ids
            passing = all_of(
                *(translate(collection, one) for one in (query.filters, where, filter)),
                from_documents(collection, query.doc_ids),
                with_ids(collection, node_ids),
            )
            hits = collection.query(where=passing, recall=recall, ef=ef, **ranking)
        return VectorStoreQueryResult(
            nodes=[_node(hit) for hit in hits],
            similarities=[hit.score for hit in hits],
            ids=[str(hit.id) for hit in hits],
        )
