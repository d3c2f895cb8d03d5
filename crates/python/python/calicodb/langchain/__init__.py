"""Calico's stores for LangChain. They need `pip install 'calicodb[langchain]'`."""

from ._byte_store import CalicoByteStore
from ._vector_store import CalicoVectorStore

__all__ = ["CalicoByteStore", "CalicoVectorStore"]
