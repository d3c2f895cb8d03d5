"""Telling the `node_ids` that a caller chose from those that an index passes on its own.

`as_retriever()` restricts each query to the nodes that the index has listed. With a store that
keeps texts, that is only each `IndexNode` and `ImageNode`, so obeying it would hide all text
nodes. A query does not say where its list came from, and a guess from the ids would sometimes
widen a caller's list. So `as_retriever` is wrapped, to mark the list of an index on our store.
"""

import functools
from collections.abc import Callable
from typing import Any

from llama_index.core.indices import MultiModalVectorStoreIndex, VectorStoreIndex


class PartialListing(list[str]):
    """The ids that an index has listed, which are not all of its nodes."""


def _marking(as_retriever: Callable[..., Any], store_class: type) -> Callable[..., Any]:
    @functools.wraps(as_retriever)
    def wrapper(index: Any, **kwargs: Any) -> Any:
        retriever = as_retriever(index, **kwargs)
        stores = index.storage_context.vector_stores.values()
        if any(isinstance(store, store_class) for store in stores):
            listing = retriever._node_ids
            if listing is not None and not (listing and index._store_nodes_override):
                retriever._node_ids = PartialListing(listing)
        return retriever

    return wrapper


def mark_partial_listings(store_class: type) -> None:
    index_classes: list[Any] = [VectorStoreIndex, MultiModalVectorStoreIndex]
    for index_class in index_classes:
        index_class.as_retriever = _marking(index_class.as_retriever, store_class)
