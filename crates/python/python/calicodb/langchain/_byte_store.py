"""A table as LangChain's byte store."""

from collections.abc import Iterator, Sequence
from typing import Any

from langchain_core.stores import BaseStore

from .._store import Opening, Place, listed


class CalicoByteStore(BaseStore[str, bytes]):
    """Keys and values in a table of a Calico database, such as a cache of embeddings.

    `path` is a directory, an open database, or None for a temporary one. Other keywords go to
    `calicodb.open`. Each call that writes is atomic.
    """

    def __init__(self, path: Place = None, table: str = "bytes", **options: Any) -> None:
        self._opening = Opening(path, options)
        with self._opening.closed_on_error():
            self._table = self._opening.db.table(table)

    def close(self) -> None:
        """Close the database, unless it was handed in open."""
        self._opening.close()

    def mget(self, keys: Sequence[str]) -> list[bytes | None]:
        return self._table.get_many(listed(keys))

    def mset(self, key_value_pairs: Sequence[tuple[str, bytes]]) -> None:
        with self._opening.db.batch() as batch:
            for key, value in key_value_pairs:
                batch.put(self._table, key, value)

    def mdelete(self, keys: Sequence[str]) -> None:
        with self._opening.db.batch() as batch:
            for key in listed(keys):
                batch.delete(self._table, key)

    def yield_keys(self, *, prefix: str | None = None) -> Iterator[str]:
        keys = (key for key, _ in self._table.prefix(prefix)) if prefix else self._table.keys()
        return (key.decode() for key in keys)
