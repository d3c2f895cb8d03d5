"""Making one answer of the shards' answers, by the rules of a single collection."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._native import Hit
from ._vectors import vector_of

Answer = tuple[NDArray[Any], NDArray[np.float32]]
# A shard's hits, or its refusal to search words because it has no texts. None if it has no rows.
Found = list[Hit] | ValueError | None


def changed(hit: Hit, **changes: Any) -> Hit:
    names = ("id", "score", "distance", "text", "metadata", "vector", "vectors")
    return Hit(*(changes.get(name, getattr(hit, name)) for name in names))


def without_vectors(hit: Hit) -> Hit:
    return changed(hit, vector=None, vectors=None)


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


def recall(found: NDArray[np.float32], true: NDArray[np.float32]) -> float:
    """By the distances of two searches. A hit that ties with the last true one counts."""
    if true.ndim == 2 and not len(true):
        raise ValueError("measuring a recall takes at least one query")
    there = np.isfinite(true)
    limits = true.max(axis=-1, keepdims=True, where=there, initial=-np.inf)
    return float((found <= limits).sum() / there.sum()) if there.any() else 1.0


def accepted(found: Sequence[Any]) -> list[Any]:
    """The shards' answers. A refusal to search words counts only if no shard has an answer."""
    answers = [some for some in found if isinstance(some, list | dict)]
    refusals = [some for some in found if isinstance(some, ValueError)]
    if refusals and not answers:
        raise refusals[0]
    return answers


def best(found: Sequence[Found], count: int, by_meaning: bool) -> list[Hit]:
    """Different distances can round to one score, so those go by distance."""
    hits: list[Hit] = list(chain(*accepted(found)))
    hits.sort(key=lambda hit: (hit.distance if by_meaning else -hit.score, hit.id))
    return hits[:count]


def _scaled(scores: list[float], floor: float | None) -> list[float]:
    low = min(scores, default=0) if floor is None else floor
    return [(score - low) / (scores[0] - low) if scores[0] > low else 1 for score in scores]


def fuse(near: list[list[Hit]], worded: list[Hit], weight: float, breadth: int) -> list[Hit]:
    """The weighted sum of each row's scores, each scaled from 0 to 1 within its list.

    The words have `weight` of it, and the lists by meaning share the rest equally.
    """
    scores: dict[int | str, float] = defaultdict(float)
    for some in near:
        closeness = _scaled([-(hit.distance or 0) for hit in some], None)
        for hit, share in zip(some, closeness, strict=True):
            scores[hit.id] += (1 - weight) / len(near) * share
    matches = _scaled([hit.score for hit in worded], 0 if len(worded) < breadth else None)
    for hit, share in zip(worded, matches, strict=True):
        scores[hit.id] += weight * share
    hits = {hit.id: changed(hit, score=scores[hit.id]) for hit in chain(worded, *near)}
    if len(near) > 1:
        hits = {id: changed(hit, distance=None) for id, hit in hits.items()}
    return best([list(hits.values())], len(hits), by_meaning=False)


def diversify(
    hits: list[Hit], k: int, diversity: float, name: str | None, metric: str, by_score: bool
) -> list[Hit]:
    """Maximal marginal relevance by one vector. A hit that lacks it is unlike all others.

    Scores are spread over the distances from the best hit that has the vector.
    """
    own = [vector_of(hit, name) for hit in hits]
    first = next((at for at, vector in enumerate(own) if vector is not None), None)
    if first is None:
        return hits[:k]
    # A distance to or from a vector that is lacking is NaN.
    lacking = np.full_like(own[first], np.nan)
    vectors = np.array([lacking if vector is None else vector for vector in own])
    from_first = distances(metric, vectors, vectors[first])
    spread = np.nanmax(np.abs(from_first - from_first[first]))
    if by_score:
        scores = np.array([hit.score for hit in hits])
        costs = (1 - scores / max(scores[0], 1e-38)) * spread
    else:
        costs = np.array([hit.distance for hit in hits])
    apart, taken = distances(metric, vectors, vectors[0]), [0]
    while len(taken) < min(k, len(hits)):
        unlikeness = np.where(np.isnan(apart), from_first[first] + spread, apart)
        losses = (1 - diversity) * costs - diversity * unlikeness
        losses[taken] = np.inf
        taken.append(int(losses.argmin()))
        apart = np.fmin(apart, distances(metric, vectors, vectors[taken[-1]]))
    return [hits[at] for at in taken]


def explanation(found: Sequence[Any], most: int, seconds: float) -> dict[str, Any]:
    """Of the shards' answers to `explain`. One that has no rows, or no texts, has no plan."""
    parts = accepted(found)
    estimates: Counter[str] = Counter()
    for part in parts:
        estimates.update(part["estimates"])
    return {
        "plan": {"shards": [it["plan"] if isinstance(it, dict) else None for it in found]},
        "estimates": dict(estimates),
        "hits": min(sum(part["hits"] for part in parts), most),
        "pages": sum(part["pages"] for part in parts),
        "seconds": seconds,
    }
