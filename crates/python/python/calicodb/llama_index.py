"""Calico as a vector store for LlamaIndex. It needs `pip install 'calicodb[llama-index]'`."""

from collections.abc import Sequence
from typing import Any

from llama_index.core.bridge.pydantic import PrivateAttr
from llama_index.core.schema import BaseNode, MetadataMode, TextNode
from llama_index.core.vector_stores.types import (
    BasePydanticVectorStore,
    MetadataFilter,
    MetadataFilters,
    VectorStoreQuery,
    VectorStoreQueryResult,
)
from llama_index.core.vector_stores.utils import metadata_dict_to_node, node_to_metadata_dict

from ._native import Database, Hit, Row
from ._store import Metric, Place, Store

__all__ = ["CalicoVectorStore"]

_Where = dict[str, Any]
# A filter cannot name a row's id, so that is a field too.
_NODE_ID = "_node_id"
_OPERATORS = {
    "==": "$eq",
    "!=": "$ne",
    ">": "$gt",
    ">=": "$gte",
    "<": "$lt",
    "<=": "$lte",
    "in": "$in",
    "nin": "$nin",
    "any": "$in",
    "contains": "$eq",
    "text_match": "$contains",
}


def _condition(one: MetadataFilter | MetadataFilters) -> _Where:
    if isinstance(one, MetadataFilters):
        parts = [_condition(inner) for inner in one.filters]
        joint = one.condition.value if one.condition and parts else "and"
        return {"$not": {"$or": parts}} if joint == "not" else {f"${joint}": parts}
    key, operator = one.key, one.operator.value
    values = one.value if isinstance(one.value, list) else [one.value]
    if operator == "all":
        return {"$and": [{key: value} for value in values]}
    if operator == "is_empty":
        # Every number and every string but "" is on one side of these bounds.
        filled = [{"$gte": 0}, {"$lt": 0}, {"$gt": ""}, {"$in": [True, False]}]
        return {"$not": {"$or": [{key: test} for test in filled]}}
    if operator not in _OPERATORS:
        raise ValueError(f"Calico has no filter like {operator}, on {key!r}")
    return {key: {_OPERATORS[operator]: values if operator in ("in", "nin", "any") else one.value}}


def _where(filters: MetadataFilters | None, **ids: Sequence[str] | None) -> _Where | None:
    parts = [_condition(filters)] if filters and filters.filters else []
    parts += [{field: {"$in": some}} for field, some in ids.items() if some]
    return {"$and": parts} if parts else None


def _node(found: Hit | Row) -> BaseNode:
    metadata, text = found.metadata or {}, found.text or ""
    if "_node_content" not in metadata:
        return TextNode(id_=str(found.id), text=text, metadata=metadata)
    return metadata_dict_to_node(metadata, text)


class CalicoVectorStore(BasePydanticVectorStore):
    """Nodes in a collection of a Calico database.

    `path` is a directory, an open database, or None for a temporary one. `metric` and `language`
    apply if the collection is new, and other keywords go to `calicodb.open`.

    The query modes are default, mmr, hybrid, and text_search or sparse for words alone.
    """

    stores_text: bool = True
    flat_metadata: bool = False
    _store: Store = PrivateAttr()

    def __init__(
        self,
        path: Place = None,
        collection: str = "docs",
        *,
        metric: Metric = "cosine",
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

    def add(self, nodes: Sequence[BaseNode], **kwargs: Any) -> list[str]:
        ids = [node.node_id for node in nodes]
        self._store.add(
            ids,
            [node.get_embedding() for node in nodes],
            [node_to_metadata_dict(node, True) | {_NODE_ID: node.node_id} for node in nodes],
            [node.get_content(MetadataMode.NONE) for node in nodes],
        )
        return ids

    def delete(self, ref_doc_id: str, **delete_kwargs: Any) -> None:
        if (collection := self._store.find()) is not None:
            collection.delete(where={"ref_doc_id": ref_doc_id})

    def delete_nodes(
        self,
        node_ids: list[str] | None = None,
        filters: MetadataFilters | None = None,
        **delete_kwargs: Any,
    ) -> None:
        collection = self._store.find()
        if collection is None or node_ids == []:
            return
        if _where(filters) is not None:
            collection.delete(where=_where(filters, **{_NODE_ID: node_ids}))
        elif node_ids is not None:
            collection.delete(node_ids)

    def clear(self) -> None:
        if self._store.find() is not None:
            self._store.db.drop_collection(self._store.name)

    def get_nodes(
        self, node_ids: list[str] | None = None, filters: MetadataFilters | None = None
    ) -> list[BaseNode]:
        collection = self._store.find()
        if collection is None or node_ids == []:
            return []
        if node_ids is not None and _where(filters) is None:
            return [_node(row) for row in collection.get_many(node_ids) if row is not None]
        return [_node(row) for row in collection.rows(_where(filters, **{_NODE_ID: node_ids}))]

    def query(self, query: VectorStoreQuery, **kwargs: Any) -> VectorStoreQueryResult:
        mode, k = getattr(query.mode, "value", query.mode), query.similarity_top_k
        settings: dict[str, Any] = {"vector": query.query_embedding, "ef": kwargs.get("ef")}
        if mode in ("text_search", "sparse"):
            settings, k = {"text": query.query_str}, query.sparse_top_k or k
        elif mode == "hybrid":
            # Alpha is the vector's share.
            weight = 0.5 if query.alpha is None else 1 - query.alpha
            settings |= {"text": query.query_str, "weight": weight}
            k = query.hybrid_top_k or k
        elif mode == "mmr":
            relevance = kwargs.get("mmr_threshold", query.mmr_threshold)
            settings["diversity"] = 0.5 if relevance is None else 1 - relevance
        elif mode != "default":
            raise ValueError(f"the modes are default, mmr, hybrid and text_search, not {mode}")
        where = _where(query.filters, ref_doc_id=query.doc_ids, **{_NODE_ID: query.node_ids})
        collection = self._store.find()
        hits = [] if collection is None else collection.query(k=k, where=where, **settings)
        return VectorStoreQueryResult(
            nodes=[_node(hit) for hit in hits],
            similarities=[hit.score for hit in hits],
            ids=[str(hit.id) for hit in hits],
        )
