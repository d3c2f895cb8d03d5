import numpy as np
import pytest


def true_recall(rows, queries, ids):
    distances = (rows**2).sum(1) - 2 * queries @ rows.T
    truth = np.argsort(distances, axis=1)[:, : ids.shape[1]]
    return (ids[:, :, None] == truth[:, None, :]).any(2).mean()


@pytest.mark.parametrize("index", ["hnsw", "ivf"])
def test_noise_gets_the_asked_recall_and_measuring_agrees(db, rng, index):
    rows, queries = (rng.standard_normal((count, 64), np.float32) for count in (20_000, 300))
    docs = db.create_collection("docs", 64, index=index)
    docs.add(range(len(rows)), rows)

    def found(**effort):
        return true_recall(rows, queries, docs.search(queries, **effort)[0])

    assert found() >= 0.94 and found(recall=0.99) >= 0.98 and found(recall=1) == 1
    assert 0.67 <= found(recall=0.7) < 0.9
    assert docs.measure_recall(queries, ef=20) == pytest.approx(found(ef=20), abs=1e-3)
    assert docs.measure_recall(queries, 10, {"$id": {"$lt": 9000}}, 0.99) >= 0.98
    exact = [hit.id for hit in docs.query(queries[0], recall=1)]
    assert exact == docs.search(queries[0], recall=1)[0].tolist()


@pytest.mark.parametrize(
    ("effort", "message"),
    [
        ({"recall": 95}, "at most 1, not 95"),
        ({"recall": 0}, "above 0"),
        ({"recall": float("nan")}, "not NaN"),
        ({"recall": 0.9, "ef": 10}, "not both"),
    ],
)
def test_a_bad_recall_is_refused(db, effort, message):
    docs = db.create_collection("docs", 2)
    for ask in (docs.search, docs.query, docs.explain, docs.measure_recall):
        with pytest.raises(ValueError, match=message):
            ask([0, 1], **effort)
