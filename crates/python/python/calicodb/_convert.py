"""The conversions that the native module leaves to Python and NumPy."""

import operator
import sys
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
from numpy.typing import NDArray

MAX_ID = 2**63 - 1


def floats(value: Any, dim: int) -> NDArray[np.float32]:
    array = np.asarray(value)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"vectors hold real numbers, not {array.dtype}")
    if array.shape == (0,):
        array = array.reshape(0, dim)
    # What overflows becomes infinity, which the database refuses with the row's number.
    with np.errstate(over="ignore", under="ignore"):
        return np.require(array, np.float32, ["C", "A"])


def dtype_name(value: Any) -> str:
    return value if isinstance(value, str) else str(np.dtype(value))


def _items(value: Any) -> Iterable[Any]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    is_many = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    return value if is_many else [value]


def _integer_id(row: int, value: Any) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"row {row}'s id must be an integer, not {type(value).__name__}")
    number = operator.index(value)
    if not 0 <= number <= MAX_ID:
        raise ValueError(f"row {row}'s id must be from 0 to {MAX_ID}")
    return number


def integer_ids(value: Any) -> NDArray[np.uint64]:
    is_plain = isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "iu"
    if is_plain and not (value < 0).any():
        return np.require(value, np.uint64, ["C", "A"])
    return np.array([_integer_id(*item) for item in enumerate(_items(value))], np.uint64)


def string_ids(value: Any) -> list[str]:
    ids = list(_items(value))
    for row, item in enumerate(ids):
        if not isinstance(item, str):
            raise TypeError(f"row {row}'s id must be a string, not {type(item).__name__}")
    return ids


def plain(value: Any) -> Any:
    """The nearest thing to `value` that JSON has."""
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "fiubUO":
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Set):
        return list(value)
    raise TypeError(f"JSON cannot hold a {type(value).__name__}")


def show_progress(done: int, total: int) -> None:
    end = "\n" if done == total else ""
    print(f"\rindexed {done:,} of {total:,}", end=end, file=sys.stderr, flush=True)
