"""What data frames need of Python. The native module decides what their columns are for."""

from typing import Any

from ._convert import cells


def as_reader(stream: Any) -> Any:
    try:
        import pyarrow
    except ImportError:
        return stream
    return pyarrow.RecordBatchReader.from_stream(stream)


def _is_polars(frame: Any) -> bool:
    return type(frame).__module__.startswith("polars.") and hasattr(frame, "get_columns")


def object_columns(frame: Any) -> list[tuple[str, list[Any]]] | None:
    """The names and cells of a frame that may hold what Arrow cannot, and otherwise None."""
    if _is_polars(frame) and any(str(dtype) == "Object" for dtype in frame.dtypes):
        return [(column.name, cells(column)) for column in frame.get_columns()]
    if not (hasattr(frame, "iloc") and hasattr(frame, "columns")):
        return None
    columns = [(str(name), cells(column)) for name, column in frame.items()]
    for level, name in enumerate(frame.index.names):
        if name is not None and name not in frame.columns:
            columns.append((str(name), cells(frame.index.get_level_values(level))))
    return columns


def exportable(frame: Any) -> Any:
    """polars gives its type Null a buffer, which Arrow forbids. This makes it strings."""
    if not _is_polars(frame):
        return frame
    import polars

    def mended(dtype: Any) -> Any:
        if isinstance(dtype, polars.List):
            return polars.List(mended(dtype.inner))
        if isinstance(dtype, polars.Array):
            return polars.Array(mended(dtype.inner), dtype.size)
        if isinstance(dtype, polars.Struct):
            return polars.Struct({field.name: mended(field.dtype) for field in dtype.fields})
        return polars.String if dtype == polars.Null else dtype

    changes = {name: mended(dtype) for name, dtype in frame.schema.items() if "Null" in str(dtype)}
    return frame.cast(changes) if changes else frame
