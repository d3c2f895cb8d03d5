"""The exceptions and the warning. Bad arguments raise ValueError or TypeError instead."""


class Error(Exception):
    """Any failure of the database."""


class NotFoundError(Error):
    """There is no such database, table or collection."""


class ExistsError(Error):
    """The collection, or a backup's destination, already exists."""


class LockedError(Error):
    """The process that holds the database does not answer, or is of another release."""


class ReadOnlyError(Error):
    """The database was opened read-only, or this is a snapshot."""


class ClosedError(Error):
    """The database, snapshot or transaction has ended, or cannot be used after a fork."""


class ConflictError(Error):
    """Another commit changed what the transaction had read. Nothing was changed: run it again."""


class ExpiredError(Error):
    """A snapshot or a scan had to end: its holder left, or its process fell too far behind."""


class DamagedError(Error):
    """Stored data is damaged. The message names the file and the page."""


class StorageError(Error):
    """The disk failed a call. Unless it was only full, there are no more writes until reopening."""


class PerformanceWarning(UserWarning):
    """All is well with the data, but searches are slower than they need be. It names the cure."""
