"""What the adapters for frameworks share."""

import os
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

from ._errors import NotFoundError
from ._native import Collection, Database, open

Place: TypeAlias = str | os.PathLike[str] | Database | None
Metric: TypeAlias = Literal["l2", "cosine", "ip"]


class Store:
    """A collection with string ids that is created by its first rows, which give its dimension."""

    def __init__(
        self, place: Place, name: str, metric: Metric, language: str | None, options: dict[str, Any]
    ) -> None:
        self.db = place if isinstance(place, Database) else open(place, **options)
        self.name, self.metric, self.language = name, metric, language
        self._owns_db = not isinstance(place, Database)

    def find(self) -> Collection | None:
        try:
            return self.db.collection(self.name)
        except NotFoundError:
            return None

    def add(
        self,
        ids: Sequence[str],
        vectors: Sequence[Sequence[float]],
        metadata: Sequence[dict[str, Any]],
        texts: Sequence[str],
    ) -> None:
        if not ids:
            return
        collection = self.find()
        if collection is None:
            collection = self.db.create_collection(
                self.name,
                len(vectors[0]),
                self.metric,
                id_type="str",
                language=self.language,
                exist_ok=True,
            )
        collection.add(ids, vectors, metadata, texts)

    def close(self) -> None:
        if self._owns_db:
            self.db.close()
