import warnings

import calicodb
import numpy as np
import pytest


def finds_itself(collection, vectors):
    return (collection.search(vectors[::50], k=1)[0][:, 0] == np.arange(len(vectors))[::50]).all()


def test_an_unnamed_index_follows_the_size_of_its_rows(tmp_path, rng):
    vectors = rng.normal(size=(12_000, 48))
    with calicodb.open(tmp_path, memory="2MiB", sync=False) as db:
        at_once, slowly = (db.create_collection(name, dim=48) for name in ("at once", "slowly"))
        assert slowly.settings["index"] == "hnsw"
        at_once.add(range(12_000), vectors)
        assert at_once.settings["index"] == "ivf"
        for first in range(0, 12_000, 500):
            slowly.add(range(first, first + 500), vectors[first : first + 500])
    with calicodb.open(tmp_path, read_only=True) as db:
        for collection in map(db.collection, db.collections()):
            assert collection.settings["index"] == "ivf" and finds_itself(collection, vectors)
            with pytest.raises(calicodb.ReadOnlyError):
                collection.reindex("flat")


def test_a_named_graph_warns_once(tmp_path, rng):
    with calicodb.open(tmp_path, memory="1MiB", sync=False) as db:
        graph = db.create_collection("graph", dim=64, index="hnsw")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for first in range(0, 4000, 250):
                graph.add(range(first, first + 250), rng.normal(size=(250, 64)))
        assert [(one.category, one.filename) for one in caught] == [
            (calicodb.PerformanceWarning, __file__)
        ]
        assert 'reindex it with the index "ivf"' in str(caught[0].message)
        assert graph.settings["index"] == "hnsw"


def test_reindex_reports_progress_and_stops_on_an_exception(db, rng):
    docs, vectors, reports = db.create_collection("docs", dim=16), rng.normal(size=(5000, 16)), []
    docs.add(range(5000), vectors)

    def interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        docs.reindex(index="ivf", progress=interrupt)
    assert docs.settings["index"] == "hnsw"
    docs.reindex(index="ivf", progress=lambda done, total: reports.append((done, total)))
    assert reports == sorted(reports) and reports[0][0] < 5000 and reports[-1] == (5000, 5000)
    assert docs.settings["index"] == "ivf" and finds_itself(docs, vectors)
    docs.reindex("auto", m=8)
    assert (docs.settings["index"], docs.settings["m"]) == ("hnsw", 8)
    with pytest.raises(ValueError, match="index is one of"):
        docs.reindex("tree")
    db.check()


@pytest.mark.parametrize("dtype", ["float16", np.float16])
def test_half_floats_round_as_numpy_does(db, rng, dtype):
    half, vectors = db.create_collection("half", dim=9, dtype=dtype), rng.normal(size=(40, 9))
    half.add(range(40), vectors.astype(np.float32))
    stored = np.array([row.vector for row in half])
    assert (stored == vectors.astype(np.float32).astype(np.float16)).all()
    assert db.create_collection("same", **half.settings).settings["dtype"] == "float16"
    vectors[31, 4] = 1e5
    with pytest.raises(ValueError, match="row 31 has 100000 as component 4"):
        half.add(range(40, 80), vectors)
    assert len(half) == 40
    with pytest.raises(ValueError, match="dtype is one of float32, float16"):
        db.create_collection("other", dim=9, dtype=np.int8)
