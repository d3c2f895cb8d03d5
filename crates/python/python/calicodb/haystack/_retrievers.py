"""The retrievers of a `CalicoDocumentStore`."""

from typing import Any, Literal, TypeVar

from haystack import Document, component, default_from_dict, default_to_dict
from haystack.dataclasses import SparseEmbedding
from haystack.document_stores.types import FilterPolicy, apply_filter_policy

from ._document_store import CalicoDocumentStore

_R = TypeVar("_R", bound="_Retriever")
_Found = dict[str, list[Document]]


class _Retriever:
    def __init__(
        self,
        document_store: CalicoDocumentStore,
        *,
        filters: dict[str, Any] | None = None,
        top_k: int = 10,
        filter_policy: FilterPolicy | str = FilterPolicy.REPLACE,
        return_embedding: bool = False,
        recall: float | None = None,
        weight: float | None = None,
        fusion: Literal["score", "rrf"] | None = None,
        group_by: str | None = None,
        per_group: int | None = None,
    ) -> None:
        """The last five keywords are those of `Collection.query`."""
        if not isinstance(document_store, CalicoDocumentStore):
            raise TypeError("document_store must be a CalicoDocumentStore")
        self.document_store, self.filters, self.top_k = document_store, filters, top_k
        self.filter_policy, self.return_embedding = FilterPolicy(filter_policy), return_embedding
        self._query: dict[str, Any] = {"recall": recall, "weight": weight, "fusion": fusion}
        self._query |= {"group_by": group_by, "per_group": per_group}

    def to_dict(self) -> dict[str, Any]:
        described: dict[str, Any] = default_to_dict(
            self,
            document_store=self.document_store.to_dict(),
            filters=self.filters,
            top_k=self.top_k,
            filter_policy=self.filter_policy.value,
            return_embedding=self.return_embedding,
            **self._query,
        )
        return described

    @classmethod
    def from_dict(cls: type[_R], data: dict[str, Any]) -> _R:
        arguments = dict(data["init_parameters"])
        arguments["document_store"] = CalicoDocumentStore.from_dict(arguments["document_store"])
        retriever: _R = default_from_dict(cls, data | {"init_parameters": arguments})
        return retriever

    def _retrieve(self, filters: dict[str, Any] | None, top_k: int | None, **asked: Any) -> _Found:
        documents = self.document_store.retrieve(
            apply_filter_policy(self.filter_policy, self.filters, filters),
            self.top_k if top_k is None else top_k,
            vectors=self.return_embedding,
            **asked,
            **self._query,
        )
        return {"documents": documents}


@component
class CalicoEmbeddingRetriever(_Retriever):
    """Finds documents by meaning."""

    @component.output_types(documents=list[Document])
    def run(
        self,
        query_embedding: list[float],
        filters: dict[str, Any] | None = None,
        top_k: int | None = None,
    ) -> _Found:
        return self._retrieve(filters, top_k, embedding=query_embedding)


@component
class CalicoBM25Retriever(_Retriever):
    """Finds documents by their words."""

    @component.output_types(documents=list[Document])
    def run(
        self, query: str, filters: dict[str, Any] | None = None, top_k: int | None = None
    ) -> _Found:
        return self._retrieve(filters, top_k, text=query)


@component
class CalicoSparseEmbeddingRetriever(_Retriever):
    """Finds documents by their sparse embeddings."""

    @component.output_types(documents=list[Document])
    def run(
        self,
        query_sparse_embedding: SparseEmbedding,
        filters: dict[str, Any] | None = None,
        top_k: int | None = None,
    ) -> _Found:
        return self._retrieve(filters, top_k, sparse_embedding=query_sparse_embedding)


@component
class CalicoHybridRetriever(_Retriever):
    """Finds documents by meaning and by their words at once."""

    @component.output_types(documents=list[Document])
    def run(
        self,
        query: str,
        query_embedding: list[float],
        filters: dict[str, Any] | None = None,
        top_k: int | None = None,
    ) -> _Found:
        return self._retrieve(filters, top_k, text=query, embedding=query_embedding)
