"""Calico as a vector store for LangChain. It needs `pip install 'calicodb[langchain]'`."""

import uuid
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.runnables.config import run_in_executor
from langchain_core.vectorstores import VectorStore

from ._native import Collection, Hit, Row
from ._store import Metric, Place, Store

__all__ = ["CalicoVectorStore"]

_Filter = Mapping[str, Any] | None


def _document(found: Hit | Row) -> Document:
    return Document(found.text or "", id=str(found.id), metadata=found.metadata or {})


class CalicoVectorStore(VectorStore):
    """Documents in a collection of a Calico database.

    `path` is a directory, an open database, or None for a temporary one. `metric` and `language`
    apply if the collection is new, and other keywords go to `calicodb.open`.

    Each search takes a `filter` in Calico's syntax, and `ef` and `radius` as `Collection.query`
    does. With `weight`, from 0 to 1, the query's words make up that share of the score.
    """

    def __init__(
        self,
        path: Place,
        embedding: Embeddings,
        collection: str = "docs",
        *,
        metric: Metric = "cosine",
        language: str | None = None,
        **options: Any,
    ) -> None:
        self._embedding = embedding
        self._store = Store(path, collection, metric, language, options)

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        path: Place = None,
        **kwargs: Any,
    ) -> "CalicoVectorStore":
        store = cls(path, embedding, **kwargs)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    @property
    def embeddings(self) -> Embeddings:
        return self._embedding

    @property
    def collection(self) -> Collection | None:
        """The collection, once it has had a document."""
        return self._store.find()

    def close(self) -> None:
        """Close the database, unless it was handed in open."""
        self._store.close()

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[str | None] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """Insert documents, or replace those with the same ids. A missing id is made up."""
        texts = list(texts)
        given = [None] * len(texts) if ids is None else ids
        if len(given) != len(texts):
            raise ValueError(f"there are {len(given)} ids and {len(texts)} texts")
        names = [str(uuid.uuid4()) if one is None else one for one in given]
        vectors = self._embedding.embed_documents(texts) if texts else []
        self._store.add(names, vectors, metadatas or [{}] * len(texts), texts)
        return names

    def delete(
        self, ids: list[str] | None = None, *, filter: _Filter = None, **kwargs: Any
    ) -> bool:
        """Delete the documents with these `ids`, or those that pass `filter`."""
        if (ids is None) == (filter is None):
            raise ValueError("delete takes either ids or a filter")
        if (collection := self.collection) is not None:
            collection.delete(ids, where=filter)
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        collection = self.collection
        rows = [] if collection is None else collection.get_many(ids)
        return [_document(row) for row in rows if row is not None]

    def _hits(
        self, query: str | list[float], k: int, filter: _Filter = None, **settings: Any
    ) -> list[Hit]:
        collection = self.collection
        if collection is None or k == 0:
            return []
        # Retrievers pass all their settings to every kind of search.
        known = ("ef", "radius", "weight", "diversity", "candidates")
        if unknown := settings.keys() - {*known, "fetch_k", "lambda_mult", "score_threshold"}:
            raise TypeError(f"a search takes filter, ef, radius and weight, not {unknown.pop()}")
        settings = {name: settings[name] for name in known if settings.get(name) is not None}
        if isinstance(query, str):
            settings["text"] = query if settings.get("weight") else None
            query = self._embedding.embed_query(query)
        return collection.query(query, k, where=filter, **settings)

    def similarity_search(self, query: str, k: int = 4, **kwargs: Any) -> list[Document]:
        return [_document(hit) for hit in self._hits(query, k, **kwargs)]

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **kwargs: Any
    ) -> list[Document]:
        return [_document(hit) for hit in self._hits(embedding, k, **kwargs)]

    def similarity_search_with_score(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        """The best documents with their distances, where lower is better."""
        return [(_document(hit), hit.distance or 0.0) for hit in self._hits(query, k, **kwargs)]

    def _similarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        hits = self._hits(query, k, **kwargs)
        return [(_document(hit), min(max(hit.score, 0.0), 1.0)) for hit in hits]

    async def _asimilarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        search = self._similarity_search_with_relevance_scores
        return await run_in_executor(None, search, query, k, **kwargs)

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        hits = self._hits(query, k, diversity=1 - lambda_mult, candidates=fetch_k, **kwargs)
        return [_document(hit) for hit in hits]

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        **kwargs: Any,
    ) -> list[Document]:
        hits = self._hits(embedding, k, diversity=1 - lambda_mult, candidates=fetch_k, **kwargs)
        return [_document(hit) for hit in hits]
