"""A collection's vectors by name. The unnamed one's name is None."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _convert
from .._native import Hit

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


def by_name(settings: Settings, given: Any, using: str | None = None) -> ByName:
    """The vectors of an `add` or a `query` as a dict."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        return dict(given)
    return {default_name(settings) if using is None else using: given}


def packed(given: Any) -> Any:
    """Vectors as arrays, which travel fastest. What is irregular stays, for a shard to judge."""
    if isinstance(given, Mapping):
        return {name: packed(value) for name, value in given.items()}
    with suppress(ValueError, TypeError):
        return _convert.float_array(given) if len(given) else given
    return given


def column(given: Any, dim: int, rows: int) -> Any:
    """One vector's checked values as an item for each row: a matrix, or a list with gaps."""
    matrix, present = _convert.floats_with_gaps(given, dim, rows)
    if present is None:
        return matrix.reshape(-1, dim)
    vectors = iter(matrix)
    return [next(vectors) if has_one else None for has_one in present]


def vector_of(hit: Hit, name: str | None) -> NDArray[np.float32] | None:
    return hit.vector if name is None else hit.vectors.get(name)
