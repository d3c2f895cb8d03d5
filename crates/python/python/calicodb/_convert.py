"""The conversions that the native module leaves to Python and NumPy."""

import copy
import datetime
import decimal
import enum
import itertools
import math
import numbers
import operator
import os
import sys
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._native import arrow_records

MAX_ID = 2**63 - 1
# The vectors that are there, and which rows have one unless all do.
Gapped = tuple[NDArray[np.float32], list[bool] | None]


def _as_list(value: Any) -> Any:
    """An array or a column of NumPy, pandas, polars or Arrow as a list. Anything else stays."""
    for name in ("to_pylist", "to_list", "tolist"):
        if hasattr(value, name):
            return getattr(value, name)()
    return value


def _array(value: Any) -> NDArray[Any]:
    """NumPy lacks bfloat16, so that of PyTorch or ml_dtypes becomes float32, which holds it."""
    if "torch" in type(value).__module__ and str(value.dtype) == "torch.bfloat16":
        value = value.float()
    elif isinstance(value, list | tuple) and value and "torch" in type(value[0]).__module__:
        value = [_array(item) for item in value]
    array = np.asarray(value)
    is_bfloat16 = array.dtype.kind == "V" and array.dtype.name == "bfloat16"
    return array.astype(np.float32) if is_bfloat16 else array


def _is_narrow(value: Any) -> bool:
    """Whether it is an array, a column or a scalar of floats that have under 64 bits."""
    kind = getattr(value, "dtype", None)
    kind = getattr(getattr(kind, "categories", None), "dtype", kind)
    name = str(getattr(value, "type", "") if kind is None else kind).lower()
    return name.removesuffix("[pyarrow]").endswith(("float", "float16", "float32"))


def cells(column: Any) -> Any:
    """As `_as_list`. A float32 0.7 gives 0.7, where widening would give 0.699999988."""
    if _is_narrow(column):
        return _array(column).astype(str).astype(float).tolist()
    return _as_list(column)


def vector_cell(value: Any) -> Any:
    """An array of real numbers as float32. Anything else stays, for the caller to report."""
    array = _array(value)
    if array.dtype.kind not in "fiub" or array.ndim != 1:
        return value
    with np.errstate(over="ignore", under="ignore"):
        return np.require(array, np.float32, ["A"])


def _real(value: Any, what: str) -> NDArray[Any]:
    array = _array(value)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{what} real numbers, not {array.dtype}")
    return array


def float_array(value: Any) -> NDArray[np.float32]:
    """What overflows becomes infinity, which the database refuses with the row's number."""
    with np.errstate(over="ignore", under="ignore"):
        return np.require(_real(value, "vectors hold"), np.float32, ["C", "A"])


def _is_gap(item: Any) -> bool:
    """pandas marks a missing vector with NaN or NA."""
    is_nan = isinstance(item, float) and math.isnan(item)
    return item is None or is_nan or type(item).__name__ == "NAType"


def _stacked(rows: Any, dim: int) -> Gapped:
    present = [not _is_gap(item) for item in rows]
    matrix = np.empty((sum(present), dim), np.float32)
    for at, row in enumerate(np.flatnonzero(present)):
        vector = _real(rows[row], f"row {row}'s vector must hold")
        if vector.shape != (dim,):
            found = f"{len(vector)} dimensions" if vector.ndim == 1 else f"the shape {vector.shape}"
            raise ValueError(f"row {row}'s vector has {found}, and the collection's have {dim}")
        matrix[at] = vector
    return matrix, None if all(present) else present


def _floats(value: Any, dim: int) -> Gapped:
    try:
        array = _array(value)
    except ValueError:
        array = np.fromiter(value, object)
    if array.shape == (0,):
        return np.empty((0, dim), np.float32), None
    is_list = array.dtype == object and array.ndim == 1
    if is_list and (any(map(np.ndim, array)) or all(map(_is_gap, array))):
        with np.errstate(over="ignore", under="ignore"):
            return _stacked(array, dim)
    return float_array(array), None


def floats(value: Any, dim: int) -> NDArray[np.float32]:
    matrix, present = _floats(value, dim)
    if present is not None:
        raise ValueError(f"query {present.index(False)} has no vector")
    return matrix


def floats_with_gaps(value: Any, dim: int, rows: int) -> Gapped:
    """The vectors of so many `rows`. None stands for one that is missing, or for all of them."""
    return _floats([None] * rows if value is None else value, dim)


def is_sparse(value: Any) -> bool:
    """Whether a dict is one sparse vector, and not some vectors by their names."""
    return not any(key is None or isinstance(key, str) for key in value) and len(value) > 0


def sparse(value: Any) -> tuple[NDArray[np.uint32], NDArray[np.float32]]:
    """Of a dict, a row of SciPy's, or an object that has `indices` and `values`."""
    if hasattr(value, "tocoo") and (value.ndim == 1 or value.shape[0] == 1):
        row = value.tocoo(copy=True)
        row.sum_duplicates()
        indexes, weights = row.col, row.data
    elif isinstance(value, Mapping):
        indexes, weights = list(value), list(value.values())
    elif hasattr(value, "indices") and hasattr(value, "values"):
        indexes, weights = value.indices, value.values
    else:
        raise TypeError(
            f"a sparse vector is a dict of weights by index, not {type(value).__name__}"
        )
    indexes, weights = _as_list(indexes), float_array(weights)
    for index in indexes:
        if not hasattr(index, "__index__"):
            raise TypeError(f"a sparse vector's index is an integer, not {type(index).__name__}")
        if not 0 <= index < 2**32:
            raise ValueError(f"a sparse vector's index must be from 0 to {2**32 - 1}, not {index}")
    if weights.shape != (len(indexes),):
        raise ValueError("a sparse vector has one weight for each index")
    return np.array(indexes, np.uint32), weights


def sparse_rows(value: Any, rows: int) -> list[Any]:
    """The sparse vector of each row, or None. They may be the rows of a SciPy matrix."""
    if hasattr(value, "tocsr") and value.ndim == 2:
        matrix = value.tocsr(copy=True)
        matrix.sum_duplicates()
        indexes, weights = matrix.indices.tolist(), matrix.data.tolist()
        spans = itertools.pairwise(matrix.indptr.tolist())
        return [dict(zip(indexes[a:b], weights[a:b], strict=True)) for a, b in spans]
    if value is None or isinstance(value, Mapping):
        return [None] * rows if value is None else [value]
    return [None if _is_gap(item) else item for item in value]


def multi_rows(value: Any, rows: int) -> list[Any]:
    """The matrix of each row, or None. A lone row's may be given alone."""
    given = [None] * rows if value is None else value
    items: list[Any] = [None if _is_gap(item) else item for item in given]
    is_alone = rows == 1 and len(items) > 0 and np.ndim(items[0]) == 1
    if not is_alone and any(item is not None and len(item) == 0 for item in items):
        raise ValueError("a multi-vector has no vectors: give None for a row that lacks it")
    return [value] if is_alone else items


def embedded(embed: Callable[[list[str]], Any], texts: list[str]) -> NDArray[np.float32]:
    vectors = embed(texts)
    matrix = float_array(list(vectors) if isinstance(vectors, Iterator) else vectors)
    if matrix.ndim != 2 or len(matrix) != len(texts):
        raise ValueError(f"embed gave the shape {matrix.shape} for {len(texts)} texts")
    return matrix


def seconds(value: Any) -> float:
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"ttl is a number of seconds or a timedelta, not {type(value).__name__}")
    return float(value)


def as_dict(fields: list[tuple[str, Any]]) -> dict[str, Any]:
    """The fields of a row or a hit."""
    found = {name: _as_list(value) for name, value in fields}
    if "vectors" in found:
        found["vectors"] = {name: _as_list(value) for name, value in found["vectors"].items()}
    return copy.deepcopy(found)


def answers(shape: list[int], integers: bool) -> tuple[NDArray[Any], NDArray[np.float32]]:
    return np.empty(shape, np.int64 if integers else object), np.empty(shape, np.float32)


def dtype_name(value: Any) -> str:
    return value if isinstance(value, str) else str(np.dtype(value))


def vector_settings(vectors: Any) -> dict[Any, dict[str, Any]]:
    """The `vectors` of `create_collection`, with each `dtype` as its name."""
    if not isinstance(vectors, Mapping) or not all(
        isinstance(settings, Mapping) for settings in vectors.values()
    ):
        raise TypeError('vectors is a dict of settings by name, such as {"title": {"dim": 384}}')
    copies = {name: dict(settings) for name, settings in vectors.items()}
    for settings in copies.values():
        if settings.get("dtype") is not None:
            settings["dtype"] = dtype_name(settings["dtype"])
    return copies


def _records(frame: Any) -> Any:
    """A dict for each row of a data frame."""
    if hasattr(frame, "iloc"):
        columns = [cells(column) for _, column in frame.items()]
        rows = zip(*columns, strict=True) if columns else [()] * len(frame)
        return [dict(zip(frame.columns, row, strict=True)) for row in rows]
    if "Object" in map(str, getattr(frame, "dtypes", [])):
        return frame.to_dicts()
    return arrow_records(frame) if hasattr(frame, "__arrow_c_stream__") else frame


def per_row(value: Any, what: str, ordered: bool = True) -> Iterable[Any]:
    """The item for each row, of which one may be given alone."""
    if ordered and isinstance(value, set | frozenset):
        raise TypeError(f"a set has no order, so it cannot give each row its {what}: use a list")
    if hasattr(value, "columns") and what == "metadata":
        value = _records(value)
    value = _as_list(value)
    is_one = isinstance(value, str | bytes) or (isinstance(value, dict) and what != "id")
    return value if isinstance(value, Iterable) and not is_one else [value]


def _integer_id(row: int, value: Any) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        cure = ': create the collection with id_type="str"'
        raise TypeError(
            f"row {row}'s id must be an integer, not {type(value).__name__}"
            + (cure if isinstance(value, str | uuid.UUID) else "")
        )
    number = operator.index(value)
    if not 0 <= number <= MAX_ID:
        raise ValueError(f"row {row}'s id must be from 0 to {MAX_ID}")
    return number


def integer_ids(value: Any, ordered: bool) -> NDArray[np.uint64]:
    if isinstance(value, range) and value and min(value[0], value[-1]) >= 0 and value.stop < MAX_ID:
        value = np.arange(value.start, value.stop, value.step)
    is_plain = isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "iu"
    if is_plain and not (value < 0).any():
        return np.require(value, np.uint64, ["C", "A"])
    ids = enumerate(per_row(value, "id", ordered))
    return np.array([_integer_id(*item) for item in ids], np.uint64)


def _string_id(row: int, value: Any) -> str:
    if not isinstance(value, uuid.UUID | os.PathLike):
        raise TypeError(
            f"row {row}'s id must be a string, not {type(value).__name__}: "
            'the collection has id_type="str"'
        )
    return str(plain(value))


def string_ids(value: Any, ordered: bool) -> list[str]:
    ids = enumerate(per_row(value, "id", ordered))
    return [item if isinstance(item, str) else _string_id(row, item) for row, item in ids]


def _mixed_id(row: int, value: Any) -> str:
    if isinstance(value, bool) or not (
        isinstance(value, str | uuid.UUID) or hasattr(value, "__index__")
    ):
        raise TypeError(f"row {row}'s id must be an integer or a UUID, not {type(value).__name__}")
    return str(value)


def mixed_ids(value: Any, ordered: bool) -> list[str]:
    return [_mixed_id(*item) for item in enumerate(per_row(value, "id", ordered))]


def _exact(value: decimal.Decimal) -> int | float:
    """Rounding would make different decimals equal."""
    if value.is_finite() and value == value.to_integral() and -(2**63) <= value < 2**64:
        return int(value)
    if value.is_finite() and decimal.Decimal(repr(float(value))) != value:
        raise ValueError(f"{value} has more digits than a number keeps: make it a str or a float")
    return float(value)


def _time(value: np.datetime64) -> Any:
    """As a date or a datetime, or as text if those would lose its nanoseconds."""
    if np.isnat(value):
        return None
    if np.datetime_data(value.dtype)[0] in ("ns", "ps", "fs", "as"):
        rounded = value.astype("M8[us]")
        return rounded.item() if rounded == value else str(np.datetime_as_string(value, "ns"))
    if isinstance(value.item(), int):
        raise ValueError(f"{value} is not in the years 1 to 9999")
    return value.item()


def plain(value: Any) -> Any:
    """The nearest thing to `value` that JSON has."""
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    if _is_narrow(value) and not hasattr(value, "as_py"):
        return cells(value)
    if type(value).__name__ == "Period":
        return str(value)
    if isinstance(value, np.datetime64):
        return _time(value)
    if isinstance(value, np.generic | np.ndarray):
        if value.dtype.kind == "M":
            return list(np.asarray(value)) if value.ndim else np.asarray(value)[()]
        # In nanoseconds, NumPy would give durations as integers.
        if value.dtype.name.endswith(("[ns]", "[ps]")):
            value = value.astype("m8[us]")
        if value.dtype.kind in "fiubUOm":
            return value.tolist()
    elif isinstance(value, datetime.datetime) and value.utcoffset() is not None:
        return value.astimezone(datetime.timezone.utc).isoformat()
    elif isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    elif isinstance(value, datetime.timedelta):
        return value.total_seconds()
    elif isinstance(value, decimal.Decimal):
        return _exact(value)
    elif isinstance(value, uuid.UUID):
        return str(value)
    elif isinstance(value, os.PathLike):
        return os.fsdecode(value)
    elif isinstance(value, enum.Enum):
        return value.value
    elif isinstance(value, Mapping):
        return dict(value)
    elif hasattr(value, "as_py"):
        number = value.as_py()
        return np.float32(number) if number is not None and _is_narrow(value) else number
    elif isinstance(value, range) and value[1 << 20 :]:
        raise ValueError("the range is too long: use $gte and $lt")
    elif not isinstance(value, bytes | bytearray | memoryview):
        items = _as_list(value)
        if isinstance(items, Collection) and not hasattr(items, "columns"):
            return list(items)
    raise TypeError(f"JSON cannot hold a {type(value).__name__}: make it a string or a number")


def show_progress(done: int, total: int) -> None:
    end = "\n" if done == total else ""
    print(f"\rindexed {done:,} of {total:,}", end=end, file=sys.stderr, flush=True)
