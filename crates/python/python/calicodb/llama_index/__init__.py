"""Calico as a vector store for LlamaIndex. It needs `pip install 'calicodb[llama-index]'`."""

from ._retrievers import mark_partial_listings
from ._vector_store import CalicoVectorStore

__all__ = ["CalicoVectorStore"]

mark_partial_listings(CalicoVectorStore)
