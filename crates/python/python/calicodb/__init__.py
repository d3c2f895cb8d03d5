"""Vector search and an ordered key-value store in one crash-safe embedded database.

Start with `calicodb.open`.
"""

from ._errors import (
    ClosedError,
    ConflictError,
    DamagedError,
    Error,
    ExistsError,
    ExpiredError,
    LockedError,
    NotFoundError,
    PerformanceWarning,
    ReadOnlyError,
    StorageError,
)
from ._native import VERSION as _VERSION
from ._native import Batch, Collection, Database, Hit, Row, Snapshot, Table, Transaction, open

__version__ = _VERSION
__all__ = [
    "Batch",
    "ClosedError",
    "Collection",
    "ConflictError",
    "DamagedError",
    "Database",
    "Error",
    "ExistsError",
    "ExpiredError",
    "Hit",
    "LockedError",
    "NotFoundError",
    "PerformanceWarning",
    "ReadOnlyError",
    "Row",
    "Snapshot",
    "StorageError",
    "Table",
    "Transaction",
    "open",
]
