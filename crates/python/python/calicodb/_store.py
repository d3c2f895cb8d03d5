"""What the adapters for frameworks share."""

import os
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Literal, TypeAlias

from ._errors import NotFoundError
from ._native import Collection, Database, open

Place: TypeAlias = str | os.PathLike[str] | Database | None
Metric: TypeAlias = Literal["l2", "cosine", "ip"]
Where: TypeAlias = Mapping[str, Any]


def refuse_unknown(call: str, keywords: Iterable[str]) -> None:
    """The frameworks' methods take any keyword, and an ignored one may be someone's filter."""
    if unknown := sorted(keywords):
        raise TypeError(f"Calico's {call} does not take {', '.join(unknown)}")


def all_of(*filters: Where | None) -> Where | None:
    """The filter that passes what all the given ones do."""
    given = [where for where in filters if where is not None]
    return {"$and": given} if len(given) > 1 else next(iter(given), None)


def equal_to(field: str, values: Sequence[Any]) -> Where:
    """The filter for one of some values, where a field that is missing counts as None."""
    test = {field: {"$in": list(values)}}
    return {"$or": [test, {field: {"$exists": False}}]} if None in values else test


def with_ids(collection: Collection, ids: Sequence[str] | None) -> Where | None:
    """The filter for these ids, as the adapters give them out: integers too are strings."""
    if ids is None:
        return None
    if collection.settings["id_type"] != "str":
        return {"$id": {"$in": [int(one) if str(one).isdecimal() else one for one in listed(ids)]}}
    return {"$id": {"$in": listed(ids)}}


def listed(ids: Iterable[str]) -> list[str]:
    return [ids] if isinstance(ids, str) else list(ids)


def id_or_new(given: str | None) -> str:
    return str(uuid.uuid4()) if given is None or given == "" else given


def _default_vector(settings: dict[str, Any]) -> dict[str, Any]:
    """The part of a collection's settings that describes its default vector."""
    [vector] = [settings] if "dim" in settings else settings["vectors"].values()
    return vector


def _chosen(collection: Collection) -> dict[str, Any]:
    """The settings that a store's own arguments choose."""
    return {"metric": collection.metric, "language": collection.settings["language"]}


class Opening:
    """The database of an adapter, which opens it unless it is handed in open."""

    def __init__(self, place: Place, options: dict[str, Any]) -> None:
        self.options = options
        self._owns_db = not isinstance(place, Database)
        self.path: str | None = None
        if isinstance(place, Database):
            refuse_unknown("store on an open database", options)
            self.db = place
        else:
            self.db = open(place, **options)
            if place is not None and not self.db.is_temporary:
                self.path = os.path.abspath(os.path.expanduser(place))

    @contextmanager
    def closed_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if self._owns_db:
            self.db.close()


class Store(Opening):
    """A collection with string ids that is created by its first rows, which give its dimension.

    A `metric` or `language` that is None is the collection's own, or else the default. One that
    exists already needs a default vector, which holds the embeddings.
    """

    def __init__(
        self,
        place: Place,
        name: str,
        metric: Metric | None,
        language: str | None,
        options: dict[str, Any],
    ) -> None:
        super().__init__(place, options)
        self.name = name
        self.settings: dict[str, Any] = {"metric": metric, "language": language}
        with self.closed_on_error():
            self.find()

    def find(self) -> Collection | None:
        try:
            collection = self.db.collection(self.name)
        except NotFoundError:
            return None
        if collection.dim is None:
            raise ValueError(
                f"a vector store needs an unnamed vector or just one named one, and the collection"
                f" {self.name!r} has {list(collection.settings.get('vectors', [])) or 'none'}"
            )
        stored = _chosen(collection)
        asked = {name: it for name, it in self.settings.items() if it not in (None, stored[name])}
        if asked:
            # This raises unless they are other spellings of the same, such as "en" for "english".
            wanted = collection.settings
            _default_vector(wanted)["metric"] = asked.get("metric", stored["metric"])
            wanted["language"] = asked.get("language", stored["language"])
            self.db.create_collection(self.name, **wanted, exist_ok=True)
            self.settings |= {name: stored[name] for name in asked}
        return collection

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
                self.settings["metric"] or "cosine",
                id_type="str",
                language=self.settings["language"],
                exist_ok=True,
            )
        collection.add(ids, vectors, metadata, texts)

    def clear(self) -> None:
        """Drops the collection. The next rows create it again, with its metric and language.

        Rows could not bring back named vectors or partitions, so with those it is created at once.
        """
        if (collection := self.find()) is None:
            return
        self.settings = _chosen(collection)
        stored = collection.settings
        self.db.drop_collection(self.name)
        if "vectors" in stored or "partition_by" in stored:
            for vector in (stored, *stored.get("vectors", {}).values()):
                vector.pop("index", None)
            self.db.create_collection(self.name, **stored)
