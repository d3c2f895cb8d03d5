"""The exceptions and the warning. Bad arguments raise ValueError or TypeError instead."""


class Error(Exception):
    """Any failure of the database."""


class NotFoundError(Error):
    """There is no such database, table or collection."""


class ExistsError(Error):
    """The collection, or a backup's destination, already exists."""


class LockedError(Error):
    """The database is open elsewhere."""


class ReadOnlyError(Error):
    """The database was opened read-only."""


class ClosedError(Error):
    """The database was closed, or was inherited through a fork."""


class DamagedError(Error):
    """Stored data is damaged. The message names the file and the page."""


class StorageError(Error):
    """The disk failed a call. After a failed write there are no more until reopening."""


class PerformanceWarning(UserWarning):
    """All is well with the data, but searches are slower than they need be. It names the cure."""
