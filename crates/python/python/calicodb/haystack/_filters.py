"""Haystack's filters as Calico's."""

import datetime
from typing import Any

from haystack.errors import FilterError

from .._store import Where, equal_to

_BOUNDS = {">": "$gt", ">=": "$gte", "<": "$lt", "<=": "$lte"}
_UNFILTERED = ("content", "blob", "embedding", "sparse_embedding", "score", "meta")


def field_of(name: str) -> str:
    field = name.removeprefix("meta.")
    if field.startswith("$") or name.partition(".")[0] in _UNFILTERED and field == name:
        raise FilterError(f"Calico filters by a document's id and meta, and not by {name!r}")
    return "$id" if name == "id" else field


def _bound(value: Any) -> Any:
    """A date is its midnight here, where Calico would take its whole day."""
    if isinstance(value, str):
        try:
            return datetime.datetime.fromisoformat(value.replace("Z", "+00:00"))
        except ValueError:
            raise FilterError(f"only times are ordered among strings, not {value!r}") from None
    if not isinstance(value, int | float | datetime.datetime):
        raise FilterError(f"a bound is a number or a time, not {type(value).__name__}")
    return value


def _comparison(field: str, operator: str, value: Any) -> Where:
    if operator in _BOUNDS:
        return {field: {"$in": []} if value is None else {_BOUNDS[operator]: _bound(value)}}
    if operator not in ("==", "!=", "in", "not in"):
        raise FilterError(f"{operator!r} is no comparison")
    if operator.endswith("in") != isinstance(value, list):
        raise FilterError(f"'in' and 'not in' take a list, and the others none: {operator!r}")
    test = equal_to(field, value if isinstance(value, list) else [value])
    return test if operator in ("==", "in") else {"$not": test}


def _condition(given: dict[str, Any]) -> Where:
    for key in ("operator", "value" if "field" in given else "conditions"):
        if key not in given:
            raise FilterError(f"{key!r} is missing in {given}")
    if "field" in given:
        return _comparison(field_of(given["field"]), given["operator"], given["value"])
    if given["operator"] not in ("AND", "OR", "NOT"):
        raise FilterError(f"{given['operator']!r} is none of AND, OR and NOT")
    parts = [_condition(part) for part in given["conditions"]]
    joined = {"$or" if given["operator"] == "OR" else "$and": parts}
    return {"$not": joined} if given["operator"] == "NOT" else joined


def where_of(filters: dict[str, Any] | None) -> Where | None:
    return _condition(filters) if filters else None
