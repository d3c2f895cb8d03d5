"""A shard: one database, in the process of one actor.

Beside its rows, a shard stores a label: which collection it is of, its number, and how many there
are. An actor that Ray restarts finds that same label or fails. It never creates anything, so files
that cannot be seen from its node do not pass for an empty shard.

A shard is sealed once all have their labels. That leaves a mark beside its folder too, which
shows every later run that the collection exists.
"""

import json
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from .._errors import ConflictError, ExistsError, LockedError, NotFoundError
from .._native import Collection, Database, open
from ._tickets import Tickets

Label = dict[str, Any]

MARK = "sealed"
# How many writes' counts are kept. Ray repeats a call as soon as its actor is back, and few others
# can come before it.
_COUNTS_KEPT = 1024


def folder_name(shard: int) -> str:
    return f"shard-{shard}"


def row_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Those of a collection's settings that do not describe a vector."""
    return {name: settings.get(name) for name in ("id_type", "language", "partition_by")}


def _lock_across_hosts(path: str, deadline: float) -> BinaryIO:
    """A network file system passes on the lock of a file, but not that of a database's folder."""
    file = os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b")
    if sys.platform != "win32":
        import fcntl

        while True:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() > deadline:
                    file.close()
                    raise LockedError(f"another process holds {path}") from None
                time.sleep(0.05)
    return file


class Shard:
    def __init__(self, path: str, options: dict[str, Any]) -> None:
        self._path, self._options = path, options
        self._mark = os.path.join(os.path.dirname(path), MARK)
        self._opening, self._tickets = threading.Lock(), Tickets()
        self._db: Database | None = None
        self._lock: BinaryIO | None = None

    def _open(self, create: bool) -> Database | None:
        deadline = time.monotonic() + self._options["timeout"]
        with self._opening:
            if self._db is None and (create or os.path.isdir(self._path)):
                os.makedirs(os.path.dirname(self._path), exist_ok=True)
                self._lock = self._lock or _lock_across_hosts(self._path + ".lock", deadline)
                left = max(0, deadline - time.monotonic())
                # The lock above keeps out writers on other hosts.
                options: dict[str, Any] = self._options | {"timeout": left}
                self._db = open(self._path, exclusive=True, **options)
            return self._db

    def _database(self) -> Database:
        if (db := self._open(create=False)) is None:
            raise NotFoundError(f"there is no {self._path} on its node")
        return db

    def _stored(self, key: str) -> Any:
        db = self._open(create=False)
        stored = db.table("shard").get(key) if db and "shard" in db.tables() else None
        return json.loads(stored) if stored else None

    def _rows(self, label: Label) -> Collection:
        if self._stored("label") != label:
            raise NotFoundError(f"{self._path} does not hold it on its node")
        return self._database().collection("rows")

    def ping(self) -> None:
        pass

    def label(self) -> Any:
        return self._stored("label")

    def is_sealed(self) -> bool:
        return bool(self._stored("sealed")) or os.path.exists(self._mark)

    def create(self, settings: dict[str, Any]) -> None:
        self._open(create=True)
        self._database().create_collection("rows", **{**settings, "exist_ok": True})

    def settings(self) -> dict[str, Any] | None:
        db = self._open(create=False)
        return db.collection("rows").settings if db and "rows" in db.collections() else None

    def set_label(self, label: Label) -> None:
        if self.is_sealed():
            raise ExistsError(f"{self._path} belongs to another collection")
        self._database().table("shard")["label"] = json.dumps(label)

    def seal(self, label: Label) -> None:
        self._rows(label)
        if not self._stored("sealed"):
            self._database().table("shard")["sealed"] = "true"
        Path(self._mark).touch()

    def call(self, label: Label, method: str, *args: Any, **keywords: Any) -> Any:
        try:
            return getattr(self._rows(label), method)(*args, **keywords)
        except ValueError as error:
            # Other shards may have texts.
            if method == "explain" and str(error).startswith("no row has a text"):
                return None
            raise

    def reply(self, label: Label, message: bytes) -> tuple[dict[str, Any], bytes]:
        """With the settings, by which the caller learns of a change of vectors."""
        rows = self._rows(label)
        return rows.settings, rows._reply(message)

    def add(
        self, ticket: str, label: Label, ids: Any, vectors: Any, metadata: Any, texts: Any, ttl: Any
    ) -> None:
        with self._tickets.use(ticket):
            self._rows(label).add(ids, vectors, metadata, texts, ttl=ttl)

    def write(self, ticket: str, label: Label, method: str, *args: Any) -> Any:
        with self._tickets.use(ticket):
            return self.call(label, method, *args)

    def settings_of(self, label: Label) -> dict[str, Any]:
        return self._rows(label).settings

    def update(
        self, ticket: str, label: Label, ids: Any, vectors: Any, metadata: Any, texts: Any, ttl: Any
    ) -> NotFoundError | None:
        """Returns the error for a missing row, which if raised would mean a missing shard."""
        rows = self._rows(label)
        with self._tickets.use(ticket):
            try:
                rows.update(ids, vectors=vectors, metadata=metadata, texts=texts, ttl=ttl)
            except NotFoundError as error:
                return error
        return None

    def add_vector(
        self, ticket: str, label: Label, name: str | None, settings: dict[str, Any]
    ) -> None:
        """An earlier attempt may have added it. Then its settings must agree."""
        rows = self._rows(label)
        with self._tickets.use(ticket):
            try:
                rows.add_vector(name, **settings)
            except ExistsError:
                wanted = settings if name is None else {"vectors": {name: settings}}
                self.create(row_settings(rows.settings) | wanted)

    def drop_vector(self, ticket: str, label: Label, name: str | None) -> None:
        """An earlier attempt may have dropped it."""
        rows = self._rows(label)
        with self._tickets.use(ticket), suppress(NotFoundError):
            rows.drop_vector(name)

    def _counted(self, ticket: str, label: Label, write: Callable[[Collection], Any]) -> int:
        """The count is committed with the write, so a repeated call gives the same answer."""
        self._rows(label)
        with self._tickets.use(ticket, alone=True):
            while True:
                # Only the deletion of expired rows can come in between.
                with suppress(ConflictError), self._database().transaction() as change:
                    # A ring: "latest" leads to a turn, that to a ticket, and that to its count.
                    counts = change.table("deletes")
                    if (earlier := counts.get(ticket)) is not None:
                        return int(earlier)
                    count: int = write(change.collection("rows"))
                    turn = str((int(counts.get("latest", 0)) + 1) % _COUNTS_KEPT)
                    if (oldest := counts.get(turn)) is not None:
                        del counts[oldest]
                    counts["latest"], counts[turn], counts[ticket] = turn, ticket, str(count)
                    return count

    def delete(self, ticket: str, label: Label, ids: Any, where: Any) -> int:
        return self._counted(ticket, label, lambda rows: rows.delete(ids, where=where))

    def update_where(self, ticket: str, label: Label, keywords: dict[str, Any]) -> int:
        return self._counted(ticket, label, lambda rows: rows.update(**keywords))

    def revoke(self, ticket: str) -> None:
        self._tickets.revoke(ticket)

    def close(self) -> None:
        for held in (self._db, self._lock):
            if held is not None:
                held.close()
