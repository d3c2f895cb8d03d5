"""Making one answer of the shards' answers to `search` and `explain`."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Answer = tuple[NDArray[Any], NDArray[np.float32]]


def nearest(answers: Sequence[Answer], k: int) -> Answer:
    """Of answers to `search`, whose padding is infinitely far and so stays last."""
    ids, found = (np.concatenate(part, axis=-1) for part in zip(*answers, strict=True))
    order = np.argsort(found, axis=-1, kind="stable")[..., :k]
    return np.take_along_axis(ids, order, -1), np.take_along_axis(found, order, -1)


def recall(found: NDArray[np.float32], true: NDArray[np.float32]) -> float:
    """By the distances of two searches. A hit that ties with the last true one counts."""
    if true.ndim == 2 and not len(true):
        raise ValueError("measuring a recall takes at least one query")
    there = np.isfinite(true)
    limits = true.max(axis=-1, keepdims=True, where=there, initial=-np.inf)
    return float((found <= limits).sum() / there.sum()) if there.any() else 1.0


def explanation(found: Sequence[Any], hits: int, seconds: float) -> dict[str, Any]:
    """Of the shards' answers to `explain`. One that has no texts to search has no plan."""
    parts = [part for part in found if part is not None]
    estimates: Counter[str] = Counter()
    for part in parts:
        estimates.update(part["estimates"])
    return {
        "plan": {"shards": [None if it is None else it["plan"] for it in found]},
        "estimates": dict(estimates),
        "hits": hits,
        "pages": sum(part["pages"] for part in parts),
        "seconds": seconds,
    }
