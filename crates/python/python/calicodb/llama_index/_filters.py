"""LlamaIndex's filters as Calico's."""

from collections.abc import Sequence
from typing import Any

from llama_index.core.vector_stores.types import MetadataFilter, MetadataFilters

from .._native import Collection
from .._store import Where, listed

_COMPARISONS = {
    "==": "$eq",
    "!=": "$ne",
    ">": "$gt",
    ">=": "$gte",
    "<": "$lt",
    "<=": "$lte",
    "text_match": "$contains",
}
# Well within a filter's 10,000 parts.
_DOCUMENTS_TOGETHER = 4096


def _contains(collection: Collection, key: str, value: Any) -> Where:
    """As Python's `in`: a list has `value` as an item, and a string has it anywhere."""
    if not isinstance(value, str):
        return {key: {"$eq": value}}
    # `$contains` also looks inside a list's items, so the rows must show which are strings.
    inside = {key: {"$contains": value, "$ne": value}}
    rows = collection.rows(inside)
    ids = [row.id for row in rows if isinstance((row.metadata or {}).get(key), str)]
    return {"$or": [{key: value}, {"$id": {"$in": ids}, **inside}]} if ids else {key: value}


def _condition(collection: Collection, one: MetadataFilter | MetadataFilters) -> Where:
    if isinstance(one, MetadataFilters):
        parts = [_condition(collection, inner) for inner in one.filters]
        joint = one.condition.value if one.condition and parts else "and"
        return {"$not": {"$or": parts}} if joint == "not" else {f"${joint}": parts}
    key, operator = one.key, one.operator.value
    values = one.value if isinstance(one.value, list) else [one.value]
    if key.startswith("$"):
        raise ValueError(f"Calico cannot filter by a field whose name starts with $: {key!r}")
    if operator in _COMPARISONS:
        return {key: {_COMPARISONS[operator]: one.value}}
    if operator in ("in", "nin"):
        return {key: {f"${operator}": values}}
    if operator == "is_empty":
        return {key: {"$empty": True}}
    if operator == "contains":
        return _contains(collection, key, one.value)
    if operator in ("any", "all"):
        parts = [_contains(collection, key, value) for value in values]
        return {key: {"$exists": True}, "$or" if operator == "any" else "$and": parts}
    raise ValueError(f"Calico has no filter like {operator}, on {key!r}")


def translate(collection: Collection, filters: MetadataFilters | Where | None) -> Where | None:
    """A filter that is in Calico's syntax already stays as it is."""
    if isinstance(filters, MetadataFilters):
        return _condition(collection, filters) if filters.filters else None
    return filters


def from_documents(collection: Collection, doc_ids: Sequence[str] | None) -> Where | None:
    """The filter for the nodes of these documents, however many."""
    if doc_ids is None:
        return None
    doc_ids = listed(doc_ids)
    if len(doc_ids) <= _DOCUMENTS_TOGETHER:
        return {"ref_doc_id": {"$in": doc_ids}}
    ids: list[int | str] = []
    for start in range(0, len(doc_ids), _DOCUMENTS_TOGETHER):
        some = from_documents(collection, doc_ids[start : start + _DOCUMENTS_TOGETHER])
        ids.extend(row.id for row in collection.rows(some))
    return {"$id": {"$in": ids}}
