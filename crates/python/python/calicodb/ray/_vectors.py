"""A collection's vectors by name. The unnamed one's name is None."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from .. import _convert

Settings = dict[str, Any]
ByName = dict[str | None, Any]


def vectors_in(settings: Settings) -> ByName:
    """Each vector's settings, given the collection's."""
    unnamed: ByName = {None: settings} if "dim" in settings else {}
    return unnamed | dict(settings.get("vectors", {}))


def default_name(settings: Settings) -> str | None:
    """The only vector's name. If there are several, only the unnamed one can be the default."""
    names = list(vectors_in(settings))
    return names[0] if len(names) == 1 else None


def default_vector(settings: Settings) -> Settings:
    """The default vector's settings, which are empty if there is none."""
    return dict(vectors_in(settings).get(default_name(settings), {}))


def by_name(settings: Settings, given: Any) -> ByName:
    """The vectors of an `add` as a dict."""
    if given is None:
        return {}
    if isinstance(given, Mapping) and not _convert.is_sparse(given):
        return dict(given)
    return {default_name(settings): given}


def packed(given: Any) -> Any:
    """Vectors as arrays, which travel fastest. What is irregular stays, for a shard to judge."""
    if isinstance(given, Mapping):
        return given if _convert.is_sparse(given) else {it: packed(given[it]) for it in given}
    with suppress(ValueError, TypeError):
        return _convert.float_array(given) if len(given) else given
    return given


def column(given: Any, settings: Settings, rows: int) -> Any:
    """One vector's checked values as an item for each row: a matrix, or a list with gaps."""
    if settings.get("sparse") or settings.get("multi"):
        return (_convert.multi_rows if "dim" in settings else _convert.sparse_rows)(given, rows)
    dim = settings["dim"]
    matrix, present = _convert.floats_with_gaps(given, dim, rows)
    if present is None:
        return matrix.reshape(-1, dim)
    vectors = iter(matrix)
    return [next(vectors) if has_one else None for has_one in present]
