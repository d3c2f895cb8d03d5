"""Calico as a document store for Haystack. It needs `pip install 'calicodb[haystack]'`."""

from ._document_store import CalicoDocumentStore
from ._retrievers import (
    CalicoBM25Retriever,
    CalicoEmbeddingRetriever,
    CalicoHybridRetriever,
    CalicoSparseEmbeddingRetriever,
)

__all__ = [
    "CalicoBM25Retriever",
    "CalicoDocumentStore",
    "CalicoEmbeddingRetriever",
    "CalicoHybridRetriever",
    "CalicoSparseEmbeddingRetriever",
]
