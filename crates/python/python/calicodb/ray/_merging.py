"""Making one answer of the shards' answers, by the rules of a single collection."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._native import Hit

Answer = tuple[NDArray[Any], NDArray[np.float32]]
# A shard's hits, or its refusal to search words because it has no texts. None if it has no rows.
Found = list[Hit] | ValueError | None


def changed(hit: Hit, **changes: Any) -> Hit:
    names = ("id", "score", "distance", "text", "metadata", "vector")
    return Hit(*(changes.get(name, getattr(hit, name)) for name in names))


def distances(metric: str, vectors: NDArray[np.float32], origin: Any) -> NDArray[np.float64]:
    rows, origin = vectors.astype(np.float64), np.asarray(origin, np.float64).ravel()
    if metric == "l2":
        return np.asarray(np.square(rows - origin).sum(axis=1))
    lengths = np.linalg.norm(rows, axis=1) * np.linalg.norm(origin) if metric == "cosine" else 1
    return np.asarray(1 - rows @ origin / lengths)


def nearest(answers: Sequence[Answer], k: int) -> Answer:
    """Of answers to `search`, whose padding is infinitely far and so stays last."""
    ids, found = (np.concatenate(part, axis=-1) for part in zip(*answers, strict=True))
    order = np.argsort(found, axis=-1, kind="stable")[..., :k]
    return np.take_along_axis(ids, order, -1), np.take_along_axis(found, order, -1)


def best(found: Sequence[Found], count: int, by_meaning: bool) -> list[Hit]:
    """Different distances can round to one score, so those go by distance."""
    lists = [some for some in found if isinstance(some, list)]
    refusals = [some for some in found if isinstance(some, ValueError)]
    if refusals and not lists:
        raise refusals[0]
    hits = [hit for some in lists for hit in some]
    hits.sort(key=lambda hit: (hit.distance if by_meaning else -hit.score, hit.id))
    return hits[:count]


def _scaled(scores: list[float], floor: float | None) -> list[float]:
    low = min(scores, default=0) if floor is None else floor
    return [(score - low) / (scores[0] - low) if scores[0] > low else 1 for score in scores]


def fuse(near: list[Hit], worded: list[Hit], weight: float, breadth: int) -> list[Hit]:
    """The weighted sum of each row's two scores, each scaled from 0 to 1 within its list."""
    closeness = _scaled([-(hit.distance or 0) for hit in near], None)
    matches = _scaled([hit.score for hit in worded], 0 if len(worded) < breadth else None)
    scores = {hit.id: (1 - weight) * share for hit, share in zip(near, closeness, strict=True)}
    for hit, share in zip(worded, matches, strict=True):
        scores[hit.id] = scores.get(hit.id, 0) + weight * share
    hits = {hit.id: changed(hit, score=scores[hit.id]) for hit in worded + near}
    return best([list(hits.values())], len(hits), by_meaning=False)


def diversify(hits: list[Hit], k: int, diversity: float, metric: str, by_words: bool) -> list[Hit]:
    """Maximal marginal relevance. Scores by words are spread over the distances from the best."""
    if not hits:
        return []
    vectors = np.array([hit.vector for hit in hits])
    apart, taken = distances(metric, vectors, vectors[0]), [0]
    if by_words:
        scores = np.array([hit.score for hit in hits])
        costs = (1 - scores / max(scores[0], 1e-38)) * np.abs(apart - apart[0]).max()
    else:
        costs = np.array([hit.distance for hit in hits])
    while len(taken) < min(k, len(hits)):
        losses = (1 - diversity) * costs - diversity * apart
        losses[taken] = np.inf
        taken.append(int(losses.argmin()))
        apart = np.minimum(apart, distances(metric, vectors, vectors[taken[-1]]))
    return [hits[at] for at in taken]
