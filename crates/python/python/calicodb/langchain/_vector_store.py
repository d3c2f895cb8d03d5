"""A collection as LangChain's vector store."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.runnables.config import run_in_executor
from langchain_core.vectorstores import VectorStore, VectorStoreRetriever

from .._native import Collection, Hit, Row
from .._store import Metric, Place, Store, Where, all_of, id_or_new, refuse_unknown, with_ids

_Scored = list[tuple[Document, float]]


def _document(found: Hit | Row) -> Document:
    return Document(found.text or "", id=str(found.id), metadata=found.metadata or {})


def _relevance(hit: Hit) -> float:
    """LangChain wants it from 0 to 1."""
    return min(max(hit.score, 0.0), 1.0)


def _documents(hits: list[Hit]) -> list[Document]:
    return [_document(hit) for hit in hits]


def _with_distances(hits: list[Hit]) -> _Scored:
    """A row that only its words found may lack the vector."""
    return [(_document(hit), math.inf if hit.distance is None else hit.distance) for hit in hits]


def _with_relevance(hits: list[Hit]) -> _Scored:
    return [(_document(hit), _relevance(hit)) for hit in hits]


class CalicoVectorStore(VectorStore):
    """Documents in a collection of a Calico database.

    `path` is a directory, an open database, or None for a temporary one. A new collection gets
    `metric`, by default "cosine", and `language`. One that exists must agree with those that are
    given. Other keywords go to `calicodb.open`.

    Each search takes a `filter` in Calico's syntax, a `score_threshold` for the least relevance,
    and `recall`, `ef` and `radius` as `Collection.query` does. With `weight`, from 0 to 1, the
    query's words make up that share of the score. A keyword that a method does not know is a
    `TypeError`.
    """

    def __init__(
        self,
        path: Place,
        embedding: Embeddings,
        collection: str = "docs",
        *,
        metric: Metric | None = None,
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
        batch_size: int | None = None,
        **kwargs: Any,
    ) -> "CalicoVectorStore":
        store = cls(path, embedding, **kwargs)
        store.add_texts(texts, metadatas, ids=ids, batch_size=batch_size)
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
        batch_size: int | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """Insert documents, or replace those with the same ids. An id that is None or "" is new.

        The embedding model gets `batch_size` texts at a time, or all at once.
        """
        refuse_unknown("add_texts", kwargs)
        if isinstance(texts, str) or isinstance(ids, str):
            raise TypeError("texts and ids are lists of strings, not one string")
        if batch_size is not None and batch_size < 1:
            raise ValueError(f"batch_size must be at least 1, not {batch_size}")
        texts = list(texts)
        names = [id_or_new(one) for one in ([None] * len(texts) if ids is None else ids)]
        metadatas = metadatas or [{}] * len(texts)
        for what, column in (("ids", names), ("metadatas", metadatas)):
            if len(column) != len(texts):
                raise ValueError(f"there are {len(column)} {what} and {len(texts)} texts")
        vectors, step = [], batch_size or len(texts) or 1
        for start in range(0, len(texts), step):
            vectors.extend(self._embedding.embed_documents(texts[start : start + step]))
        self._store.add(names, vectors, metadatas, texts)
        return names

    def add_documents(
        self, documents: list[Document], *, ids: Sequence[str | None] | None = None, **kwargs: Any
    ) -> list[str]:
        """As `add_texts`. Without `ids`, the documents keep their own."""
        documents = list(documents)
        return self.add_texts(
            [document.page_content for document in documents],
            [document.metadata for document in documents],
            ids=[document.id for document in documents] if ids is None else ids,
            **kwargs,
        )

    def delete(
        self, ids: list[str] | None = None, *, filter: Where | None = None, **kwargs: Any
    ) -> bool:
        """Delete the documents that have one of these `ids` and pass `filter`. Give one or both."""
        refuse_unknown("delete", kwargs)
        if ids is None and filter is None:
            raise ValueError("delete takes ids, a filter or both")
        if (collection := self.collection) is None:
            return True
        if filter is None:
            collection.delete(ids)
        else:
            collection.delete(where=all_of(filter, with_ids(collection, ids)))
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        collection = self.collection
        rows = [] if collection is None else collection.get_many(ids)
        return [_document(row) for row in rows if row is not None]

    def as_retriever(self, **kwargs: Any) -> VectorStoreRetriever:
        # The retriever itself drops what it does not know, such as a misplaced `filter`.
        if unknown := sorted(kwargs.keys() - VectorStoreRetriever.model_fields.keys()):
            raise TypeError(f"as_retriever does not take {', '.join(unknown)}: use search_kwargs")
        return super().as_retriever(**kwargs)

    def _search(
        self,
        query: str | list[float],
        k: int,
        *,
        filter: Where | None = None,
        score_threshold: float | None = None,
        fetch_k: int | None = None,
        lambda_mult: float = 1.0,
        weight: float | None = None,
        recall: float | None = None,
        ef: int | None = None,
        radius: float | None = None,
        **unknown: Any,
    ) -> list[Hit]:
        refuse_unknown("search", unknown)
        if weight and not isinstance(query, str):
            raise ValueError("weight is the share of the query's words, and a vector has none")
        if not 0 <= lambda_mult <= 1:
            raise ValueError(f"lambda_mult must be from 0 to 1, not {lambda_mult}")
        collection = self.collection
        if collection is None or k == 0:
            return []
        hits = collection.query(
            self._embedding.embed_query(query) if isinstance(query, str) else query,
            k,
            text=query if weight and isinstance(query, str) else None,
            weight=weight or 0.0,
            where=filter,
            recall=recall,
            ef=ef,
            radius=radius,
            diversity=1 - lambda_mult,
            candidates=fetch_k,
        )
        if score_threshold is None:
            return hits
        return [hit for hit in hits if _relevance(hit) >= score_threshold]

    def similarity_search(self, query: str, k: int = 4, **kwargs: Any) -> list[Document]:
        return _documents(self._search(query, k, **kwargs))

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **kwargs: Any
    ) -> list[Document]:
        return _documents(self._search(embedding, k, **kwargs))

    def similarity_search_with_score(self, query: str, k: int = 4, **kwargs: Any) -> _Scored:
        """The best documents with their distances, where lower is better."""
        return _with_distances(self._search(query, k, **kwargs))

    def similarity_search_with_score_by_vector(
        self, embedding: list[float], k: int = 4, **kwargs: Any
    ) -> _Scored:
        """The best documents with their distances, where lower is better."""
        return _with_distances(self._search(embedding, k, **kwargs))

    async def asimilarity_search_with_score_by_vector(
        self, embedding: list[float], k: int = 4, **kwargs: Any
    ) -> _Scored:
        search = self.similarity_search_with_score_by_vector
        return await run_in_executor(None, search, embedding, k, **kwargs)

    def similarity_search_by_vector_with_relevance_scores(
        self, embedding: list[float], k: int = 4, **kwargs: Any
    ) -> _Scored:
        """The best documents with their relevance, from 0 to 1, where higher is better."""
        return _with_relevance(self._search(embedding, k, **kwargs))

    def _similarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> _Scored:
        return _with_relevance(self._search(query, k, **kwargs))

    async def _asimilarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> _Scored:
        search = self._similarity_search_with_relevance_scores
        return await run_in_executor(None, search, query, k, **kwargs)

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        hits = self._search(query, k, fetch_k=fetch_k, lambda_mult=lambda_mult, **kwargs)
        return _documents(hits)

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        **kwargs: Any,
    ) -> list[Document]:
        hits = self._search(embedding, k, fetch_k=fetch_k, lambda_mult=lambda_mult, **kwargs)
        return _documents(hits)
