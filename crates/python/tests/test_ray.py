"""ShardedCollection, on a cluster of three nodes on this machine."""

import contextlib
import os
import pickle
import re
import shutil
import sys
import threading
import time
from pathlib import Path

import calicodb
import numpy as np
import pytest

# These keep Ray on loopback, together with the fixture `home`. It reads some when it is imported.
os.environ |= {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    # A head that `ray.init` did not start would report to Ray's makers that statistics are off.
    "RAY_USAGE_STATS_REPORT_URL": "",
}
ray = pytest.importorskip("ray")

from calicodb.ray import ShardedCollection, ShardError  # noqa: E402
from calicodb.ray._placement import shard_of  # noqa: E402
from ray.cluster_utils import Cluster  # noqa: E402
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy  # noqa: E402

NODE = {"num_cpus": 1, "object_store_memory": 100 << 20}
LOCAL = Path("/proc/self/cwd")

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Ray has no local cluster there")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """Without this file, a head asks the cloud providers' metadata services where it runs."""
    folder = tmp_path_factory.mktemp("home")
    (folder / "ray_bootstrap_config.yaml").write_text("{}")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HOME", str(folder))
        yield folder


def add_node(nodes, disk, **options):
    """The node runs in the folder `disk`, so on Linux a path under `LOCAL` is its own."""
    disk.mkdir(exist_ok=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(disk)
        return nodes.add_node(**NODE, **options)


@pytest.fixture(scope="module")
def cluster(home):
    nodes = Cluster()
    add_node(nodes, home / "head", include_dashboard=False)
    for number in range(2):
        add_node(nodes, home / f"node-{number}")
    ray.init(nodes.address, log_to_driver=False)
    yield nodes
    ray.shutdown()
    nodes.shutdown()


def inside(actor, work):
    return ray.get(actor.__ray_call__.remote(lambda _: work()))


def test_rows_stay_on_their_shards_in_every_release():
    assert shard_of(np.array([0, 1, 2, 2**63 - 1], np.uint64), 1000).tolist() == [0, 789, 730, 533]
    assert shard_of(["", "a", "\N{SNOWMAN}"], 1000).tolist() == [0, 47, 588]


def test_it_answers_as_one_collection_does(cluster, tmp_path, db, rng):
    vectors, queries = rng.normal(size=(900, 8)), rng.normal(size=(20, 8))
    settings = {"dim": 8, "metric": "cosine", "index": "flat", "id_type": "str"}
    rows = (
        [f"row {n}" for n in range(900)],
        vectors,
        [{"n": n} for n in range(900)],
        [f"word{n % 7} only{n}" for n in range(900)],
    )
    one = db.create_collection("one", **settings)
    with ShardedCollection(tmp_path / "many", 3, memory="16MiB", **settings) as many:
        node = lambda: ray.get_runtime_context().get_node_id()  # noqa: E731
        assert len({inside(actor, node) for actor in many.actors}) > 1
        for docs in (one, many):
            assert docs.query(text="word0") == []
            docs.add(rows[0][:2], vectors[:2])
            for vector in (None, queries[0]):
                with pytest.raises(ValueError, match="no row has a text"):
                    docs.query(vector, text="word0")
            docs.add(rows[0][:20], vectors[:20], texts=["word0"] + [None] * 19)
            assert [hit.id for hit in docs.query(text="word0")] == ["row 0"]
            docs.add(*rows)
            assert docs.delete(["row 1", "row 2", "none"]) == 2
            assert docs.delete(where={"n": {"$gte": 890}}) == 10

        for where in (None, {"n": {"$lt": 6}}, {"n": -1}):
            for asked in (queries, queries[0]):
                found, expected = (docs.search(asked, 7, where=where) for docs in (many, one))
                np.testing.assert_array_equal(found[0], expected[0])
                np.testing.assert_array_equal(found[1], expected[1])
        for more in ({}, {"radius": 0.5}, {"k": 3, "vectors": True}, {"diversity": 0.6}):
            assert many.query(queries[1], **more) == one.query(queries[1], **more)
        for more in ({}, {"weight": 0.9, "radius": 1.0}, {"weight": 0}, {"diversity": 0.5}):
            found, expected = (it.query(queries[2], text="only77", **more) for it in (many, one))
            assert [hit.id for hit in found] == [hit.id for hit in expected]
            for field in ("score", "distance"):
                values = ([getattr(hit, field) for hit in hits] for hits in (found, expected))
                np.testing.assert_allclose(*values, atol=1e-5)
        assert {hit.metadata["n"] % 7 for hit in many.query(text="word3", k=50)} == {3}
        wanted = ["row 5", "row 1", "row 700"]
        assert many.get_many(wanted) == one.get_many(wanted)
        assert (len(many), "row 5" in many, many.get("row 1")) == (888, True, None)
        assert pickle.loads(ray.cloudpickle.dumps(many)).count({"n": 5}) == 1

        with pytest.raises(ValueError, match="row 40"):
            many.add([f"new {n}" for n in range(41)], [*vectors[:40], [np.nan] * 8])
        for bad in ({"k": 0}, {"text": "a", "weight": 2}, {"diversity": -1}, {"where": {"$x": 1}}):
            with pytest.raises(ValueError):
                many.query(queries[0], **bad)
        assert len(many) == 888
    with pytest.raises(calicodb.ClosedError):
        len(many)


def test_shards_give_the_asked_recall(cluster, tmp_path, db, rng):
    vectors, queries = rng.normal(size=(12_000, 48)), rng.normal(size=(300, 48))
    one = db.create_collection("one", 48, index="flat")
    with ShardedCollection(tmp_path / "many", 2, dim=48, index="ivf", memory="16MiB") as many:
        for docs in (one, many):
            docs.add(range(len(vectors)), vectors)
        truth = one.search(queries)[0]
        found = (many.search(queries, ef=8)[0][:, :, None] == truth[:, None, :]).any(2).mean()
        assert found < 0.8 and many.measure_recall(queries, ef=8) == pytest.approx(found, abs=1e-3)
        assert many.measure_recall(queries) >= 0.94
        assert [hit.id for hit in many.query(queries[0], recall=1)] == truth[0].tolist()


def assert_same_hits(found, expected):
    assert [(hit.id, hit.text, list(hit.vectors)) for hit in found] == [
        (hit.id, hit.text, list(hit.vectors)) for hit in expected
    ]
    for field in ("score", "distance"):
        values = [getattr(hit, field) for hit in expected]
        assert [getattr(hit, field) for hit in found] == pytest.approx(values, abs=1e-5)


def test_named_vectors_answer_as_in_one_collection(cluster, tmp_path, db, rng):
    flat = {
        "title": {"dim": 4, "metric": "cosine", "index": "flat"},
        "body": {"dim": 6, "index": "flat"},
    }
    settings = {"vectors": flat, "partition_by": "tenant"}
    bodies = [None if n % 3 == 0 else rng.normal(size=6) for n in range(300)]
    vectors = {"title": rng.normal(size=(300, 4)), "body": bodies}
    title, body, new = rng.normal(size=4), rng.normal(size=6), rng.normal(size=(100, 2))
    one = db.create_collection("one", **settings)
    with ShardedCollection(tmp_path / "many", 3, memory="16MiB", **settings) as many:
        for docs in (one, many):
            metadata = [{"tenant": n % 4} for n in range(300)]
            docs.add(range(300), vectors, metadata, [f"only{n}" for n in range(300)])
            docs.add([300], texts=["bare"])
            docs.update([1, 3], vectors={"body": [None, body + 1]}, metadata=[{"seen": True}] * 2)
        assert (many.settings, many.dim, many.metric) == (one.settings, None, None)
        assert many.get_many(range(301)) == list(one)

        both = {"title": title, "body": body}
        for asked, more in [
            (body, {"using": "body", "vectors": True}),
            ({"title": title}, {"where": {"tenant": 2}}),
            (body, {"using": "body", "diversity": 0.5}),
            (body, {"using": "body", "text": "bare", "weight": 0.6}),
            (body, {"using": "body", "text": "bare", "weight": 0.6, "radius": 9}),
            (body, {"using": "body", "text": "bare", "weight": 0.4, "diversity": 0.5}),
            (body, {"using": "body", "text": "bare", "weight": 0.6, "diversity": 0.5}),
            (body, {"using": "body", "text": "only7", "weight": 0.6, "vectors": True}),
            (both, {}),
            (both, {"text": "only77", "weight": 0.3, "where": {"tenant": 1}}),
            (both, {"diversity": 0.4}),
            (both, {"diversity": 0.4, "using": "body"}),
        ]:
            assert_same_hits(many.query(asked, **more), one.query(asked, **more))
        found, expected = (docs.search([body, -body], using="body") for docs in (many, one))
        np.testing.assert_array_equal(found, expected)
        told = many.explain(both, 5, text="bare", where={"tenant": 1})
        assert told.keys() == one.explain(both).keys()
        assert (told["hits"], told["estimates"]["rows"], len(told["plan"]["shards"])) == (5, 301, 3)

        for call in [
            lambda: many.query(title),
            lambda: many.query(both, radius=1),
            lambda: many.add(range(40), {"body": [None] * 39 + [title]}),
            lambda: many.add(range(40), np.ones((40, 4))),
        ]:
            with pytest.raises(ValueError):
                call()
        with pytest.raises(calicodb.NotFoundError, match="999"):
            many.update([*range(39), 999], vectors={"title": None})

        elsewhere = pickle.loads(ray.cloudpickle.dumps(many))
        for changed, written in [(one, one), (many, elsewhere)]:
            changed.add_vector("new", 2, "ip", index="flat")
            written.update(range(100), vectors={"new": new})
            changed.drop_vector("title")
            changed.drop_vector("body")
            with pytest.raises(calicodb.ExistsError):
                changed.add_vector("new", 2)
            with pytest.raises(calicodb.NotFoundError):
                changed.drop_vector("body")
            assert (written.dim, written.metric) == (2, "ip")
    shutil.move(tmp_path / "many", tmp_path / "renamed")
    with ShardedCollection(tmp_path / "renamed") as many:
        assert many.get_many(range(301)) == list(one)
        assert many.query([1, 1]) == one.query([1, 1])


def test_every_kind_of_query_answers_as_in_one_collection(cluster, tmp_path, db, rng):
    others = {"terms": {"sparse": True}, "tokens": {"dim": 3, "multi": True}}
    settings = {"dim": 4, "index": "flat", "language": "english", "vectors": others}
    vectors = {
        None: rng.normal(size=(400, 4)),
        "terms": [{n % 9: 1.5, 10 + n % 4: n} for n in range(400)],
        "tokens": [rng.normal(size=(1 + n % 3, 3)) for n in range(400)],
    }
    texts = [f"the w{n % 7} of w{n % 11} {'disk ' * (n % 3)}" for n in range(400)]
    vector, matrix = rng.normal(size=4), rng.normal(size=(2, 3))
    one = db.create_collection("one", **settings)
    with ShardedCollection(tmp_path / "many", 3, memory="16MiB", **settings) as many:
        for docs in (one, many):
            docs.add(range(400), vectors, [{"source": n % 23} for n in range(400)], texts)
            assert docs.update(where={"source": 3}, metadata={"source": 4}) == 18
        for asked, more in [
            (None, {"text": "w3 disks", "offset": 10, "highlight": True}),
            (vector, {"text": "w3", "group_by": "source", "per_group": 2, "fusion": "rrf"}),
            ({3: 1, 11: 0.5}, {"using": "terms", "where": {"$text": {"$phrase": "of w2"}}}),
            (vector, {"rerank": {"tokens": matrix}, "vectors": True}),
        ]:
            assert many.query(asked, **more) == one.query(asked, **more) != []
        assert many.rows(None, 5, 7, order_by="-source") == one.rows(None, 5, 7, order_by="-source")
        assert many.facets("source") == one.facets("source")
        many.add(range(10), ttl=0.001)
        time.sleep(0.01)
        assert len(many) == 390


def test_a_change_of_vectors_that_was_cut_off_is_run_again(cluster, tmp_path):
    def lose_the_next_write(shard):
        def absent(*_):
            del shard._tickets.use
            raise calicodb.NotFoundError("its disk is away")

        shard._tickets.use = absent

    def cut_off(change):
        with ShardedCollection(tmp_path, shards=2, memory="16MiB") as docs:
            ray.get(docs.actors[0].__ray_call__.remote(lose_the_next_write))
            with pytest.raises(ShardError, match="shard 0"):
                change(docs)

    cut_off(lambda docs: docs.add_vector(None, 2))
    with ShardedCollection(tmp_path) as docs:
        docs.add(range(20), texts=["disk"] * 20)
        assert (docs.dim, len(docs.query(text="disk", k=30))) == (None, 20)
        with pytest.raises(calicodb.ExistsError, match="dim"):
            docs.add_vector(None, 3)
        docs.add_vector(None, 2)
        docs.update(range(20), vectors=np.ones((20, 2)))
        assert len(docs.query([1, 1], 30)) == 20
    cut_off(lambda docs: docs.drop_vector(None))
    with ShardedCollection(tmp_path) as docs:
        docs.drop_vector(None)
        assert [row.vector for row in docs.get_many(range(20))] == [None] * 20


def test_a_dataset_is_loaded_in_parallel(cluster, tmp_path, rng):
    vectors = rng.normal(size=(3000, 8)).astype(np.float32)
    items = [{"id": n, "vector": vectors[n], "even": n % 2 == 0} for n in range(3000)]
    dataset = ray.data.from_items(items, override_num_blocks=6)
    with ShardedCollection(tmp_path, shards=2, dim=8, memory="16MiB") as docs:
        assert docs.add_dataset(dataset, batch_size=500) == len(docs) == 3000
        assert docs.search(vectors[:50], 1)[0].ravel().tolist() == list(range(50))
        assert docs.get(8).metadata == {"even": True}
        with pytest.raises(ValueError, match="no column 'key'"):
            docs.add_dataset(dataset, id="key")


def test_a_dataset_fills_named_vectors(cluster, tmp_path):
    items = [{"id": n, "title": [float(n)], "e": [1.0, 2.0] if n % 2 else None} for n in range(40)]
    vectors = {"title": {"dim": 1}, "body": {"dim": 2}}
    with ShardedCollection(tmp_path, shards=2, vectors=vectors, memory="16MiB") as docs:
        assert docs.add_dataset(ray.data.from_items(items), vector={"body": "e"}) == 40
        assert docs.search([7.1], 2, using="title")[0].tolist() == [7, 8]
        assert sorted(docs.search([0, 0], 40, using="body")[0]) == list(range(1, 40, 2))


def test_a_load_that_fails_first_waits_for_its_running_writes(cluster, tmp_path):
    def make_row_0_slow(shard):
        call, started = shard.call, threading.Event()

        def slowly(label, method, *args):
            if method == "add_frame" and args[0]["id"][0].as_py() == 0:
                started.set()
                time.sleep(5)
            started.wait(60)
            return call(label, method, *args)

        shard.call = slowly

    items = [{"id": float(n), "vector": [np.nan if n else 1.0]} for n in range(8)]
    with ShardedCollection(tmp_path, shards=1, dim=1, exist_ok=True) as docs:
        ray.get(docs.actors[0].__ray_call__.remote(make_row_0_slow))
        with pytest.raises(ValueError, match="finite"):
            docs.add_dataset(ray.data.from_items(items, override_num_blocks=8), batch_size=1)
        assert len(docs) == 1


def test_no_write_is_lost_when_actors_are_killed(cluster, tmp_path, rng):
    vectors, written, stop = (
        rng.normal(size=(200_000, 8)).astype(np.float32),
        [0],
        threading.Event(),
    )
    with ShardedCollection(tmp_path, shards=2, dim=8, memory="16MiB") as docs:

        def kill():
            for round_ in range(4):
                seen = written[0]
                while written[0] < seen + 200 and not stop.wait(0.003):
                    pass
                ray.kill(docs.actors[round_ % 2], no_restart=False)
            stop.wait(0.5)

        killer = threading.Thread(target=kill)
        before = [inside(actor, os.getpid) for actor in docs.actors]
        killer.start()
        try:
            while killer.is_alive():
                ids = np.arange(written[0], written[0] + 50)
                docs.add(ids, vectors[ids])
                written[0] += 50
        finally:
            stop.set()
            killer.join()
        after = [inside(actor, os.getpid) for actor in docs.actors]
        assert not set(before) & set(after) and len(docs) == written[0]
        stored = [row.vector for row in docs.get_many(range(written[0]))]
        np.testing.assert_array_equal(stored, vectors[: written[0]])


def test_an_absent_shard_is_an_error(cluster, tmp_path, rng):
    path, query = tmp_path / "docs", np.ones(4)
    with ShardedCollection(path, shards=2, dim=4, metric="ip") as docs:
        docs.add(range(100), rng.normal(size=(100, 4)))
        # As on a node from which its files cannot be seen.
        shutil.move(path / "shard-1", tmp_path / "away")
        ray.kill(docs.actors[1], no_restart=False)
        with pytest.raises(ShardError, match="shard 1"):
            for _ in range(1000):
                docs.search(query)
    with pytest.raises(ShardError, match="shard 1"):
        ShardedCollection(path, shards=2, dim=4, metric="ip")
    shutil.move(tmp_path / "away", path / "shard-1")
    shutil.move(path / "shard-0", tmp_path / "away")
    with pytest.raises(ShardError, match="shard 0"):
        ShardedCollection(path, shards=2, dim=4, metric="ip")
    # As when each actor lands on the other's node.
    shutil.move(path / "shard-1", tmp_path / "elsewhere")
    with pytest.raises(ShardError, match="shard 0"):
        ShardedCollection(path, shards=2, dim=4, metric="ip")
    shutil.move(tmp_path / "elsewhere", path / "shard-1")
    shutil.move(tmp_path / "away", path / "shard-0")
    with pytest.raises(calicodb.ExistsError, match="2 shards"):
        ShardedCollection(path, shards=3)

    node = add_node(cluster, tmp_path, resources={"disk": 1})
    pinned = lambda shard: {"resources": {"disk": 1}} if shard else {}  # noqa: E731
    docs = ShardedCollection(path, actor_options=pinned)
    assert (len(docs), docs.metric) == (100, "ip")
    docs._cluster.timeout = 2
    cluster.remove_node(node)
    for call in (lambda: docs.search(query), docs.close):
        with pytest.raises(ShardError, match="shard 1"):
            call()


@pytest.mark.skipif(not LOCAL.exists(), reason="it stands in for local disks")
def test_a_later_run_finds_its_shards_on_local_disks(cluster, home, tmp_path, monkeypatch):
    def run_from(machine, **more):
        (tmp_path / machine).mkdir(exist_ok=True)
        monkeypatch.chdir(tmp_path / machine)
        return ShardedCollection(LOCAL / "docs", shards=2, dim=1, memory="16MiB", **more)

    node = add_node(cluster, tmp_path / "disk", resources={"local": 1})
    with run_from("first", actor_options={"resources": {"local": 0.1}}) as docs:
        docs.add(range(20), np.ones((20, 1)))
    assert (tmp_path / "disk/docs/shard-1").is_dir()

    with run_from("second") as docs:
        ray.kill(docs.actors[0], no_restart=False)
        assert len(docs) == 20
    elsewhere = NodeAffinitySchedulingStrategy(cluster.head_node.node_id, soft=False)
    with pytest.raises(ShardError, match="shard 0"):
        run_from("third", actor_options={"scheduling_strategy": elsewhere})
    cluster.remove_node(node)
    with pytest.raises(ShardError, match="this machine"):
        run_from("first")
    assert not list(home.glob("*/docs"))


def test_a_delete_that_is_repeated_counts_its_rows(cluster, tmp_path):
    def die_after_a_delete(shard):
        shard._tickets.use = contextlib.contextmanager(lambda *_, **__: (yield) or os._exit(1))

    with ShardedCollection(tmp_path, shards=1, dim=1, memory="16MiB") as docs:
        docs.add(range(9), np.ones((9, 1)), [{"n": n} for n in range(9)])
        for arguments in ({"ids": [0, 1, 2, 99]}, {"where": {"n": {"$lt": 6}}}):
            before = inside(docs.actors[0], os.getpid)
            ray.get(docs.actors[0].__ray_call__.remote(die_after_a_delete))
            assert docs.delete(**arguments) == 3
            assert inside(docs.actors[0], os.getpid) != before
        assert (docs.delete([0]), len(docs)) == (0, 3)


@pytest.mark.parametrize("folder", ["docs", "tests/released-manual"])
def test_the_manual(cluster, capsys, folder):
    page = (Path(__file__).parents[3] / folder / "ray.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], {})
    assert "10000" in capsys.readouterr().out
