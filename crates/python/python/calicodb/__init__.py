"""Vector search and an ordered key-value store in one crash-safe embedded database.

Start with `calicodb.open`.
"""

from ._errors import (
    ClosedError,
    DamagedError,
    Error,
    ExistsError,
    LockedError,
    NotFoundError,
    PerformanceWarning,
    ReadOnlyError,
    StorageError,
)
from ._native import VERSION as _VERSION
from ._native import Batch, Collection, Database, Row, Table, open

__version__ = _VERSION
__all__ = [
    "Batch",
    "ClosedError",
    "Collection",
    "DamagedError",
    "Database",
    "Error",
    "ExistsError",
    "LockedError",
    "NotFoundError",
    "PerformanceWarning",
    "ReadOnlyError",
    "Row",
    "StorageError",
    "Table",
    "open",
]
