"""The server and Python on one database, and the server's own routes."""

import subprocess
import sys
import uuid

import calicodb
import pytest

UUID = uuid.UUID(int=0xABC)


@pytest.fixture
def shared(served, tmp_path):
    with calicodb.open(tmp_path / "db") as db:
        yield db


def test_python_reads_what_was_posted_and_exports_it(served, shared, tmp_path):
    served.result("PUT", "/collections/c", {"vectors": {"size": 2, "distance": "Euclid"}})
    points = [
        {"id": id, "vector": [n, 0], "payload": {"n": n}}
        for n, id in enumerate([UUID.hex.upper(), 2**64 - 1, 7])
    ]
    served.result("PUT", "/collections/c/points", {"points": points})
    rows = shared.collection("c")
    assert [row.id for row in rows.rows()] == [7, 2**64 - 1, str(UUID)]
    assert rows.get(UUID).metadata == {"n": 0}
    assert list(rows.search([0, 0], k=3)[0]) == [str(UUID), 2**64 - 1, 7]
    with pytest.raises(ValueError, match="UUIDs"):
        rows.add(["seven"], [[1, 1]])
    for name in "rows.parquet", "rows.jsonl":
        for command in (
            ["export", "db", "c", name],
            ["import", "db", name, name, "--id-type", "mixed"],
        ):
            subprocess.run([sys.executable, "-m", "calicodb", *command], cwd=tmp_path, check=True)
        assert [(row.id, row.metadata) for row in shared.collection(name).rows()] == [
            (row.id, row.metadata) for row in rows.rows()
        ]


def test_what_python_wrote_is_served_and_keeps_its_text(served, shared):
    notes = shared.create_collection("notes", dim=2, metric="l2", id_type="str")
    notes.add(
        ["a", "b"], [[0, 0], [3, 4]], metadata=[{"n": 1}, {"n": 2}], texts=["the kettle", "a pot"]
    )
    found = served.result(
        "POST", "/collections/notes/points/query", {"query": [0, 0], "with_payload": True}
    )
    assert [(one["id"], one["score"], one["payload"]) for one in found["points"]] == [
        ("a", 0, {"n": 1}),
        ("b", 5, {"n": 2}),
    ]
    served.result(
        "POST", "/collections/notes/points/payload", {"points": ["a"], "payload": {"m": 3}}
    )
    assert (notes.get("a").text, notes.get("a").metadata) == ("the kettle", {"n": 1, "m": 3})

    query = {"text": "kettle", "vector": [1, 1], "recall": 0.9, "k": 1, "highlight": True}
    [hit] = served.result("POST", "/calico", {"collection": "notes", "query": query})
    assert (hit["id"], hit["highlights"]) == ("a", [{"start": 4, "end": 10}])
    assert served.result("POST", "/calico", {"collection": "notes", "explain": query})["hits"] == 1


def test_a_tenants_index_partitions_the_collection_for_good(served, shared, tmp_path, rng):
    rows = shared.create_collection("c", dim=8)
    vectors = rng.normal(size=(3000, 8))
    rows.add(range(3000), vectors, metadata=[{"tenant": n % 30} for n in range(3000)])
    index = {"field_name": "tenant", "field_schema": {"type": "keyword", "is_tenant": True}}
    served.result("PUT", "/collections/c/index", index)
    served.process.kill()
    assert rows.settings["partition_by"] == "tenant"
    assert rows.query(vectors[37], k=1, where={"tenant": 7})[0].id == 37
    shared.check()


def test_tables_are_read_and_written(served, shared):
    def call(**request):
        return served.result("POST", "/calico", {"table": "t", **request})

    call(put=[["a", "1"], ["b", {"base64": "/w=="}], ["c", "3"], ["d", "4"]])
    call(delete=["a"])
    assert shared.table("t").get("b") == b"\xff"
    assert (call(get="a"), call(get="c")) == (None, "3")
    assert call(range={"limit": 2}) == {
        "entries": [["b", {"base64": "/w=="}], ["c", "3"]],
        "next": "d",
    }


def test_metrics_escape_names_and_count_reads(served, shared):
    shared.create_collection('a"b\n', dim=1).get(0)
    status, text = served("GET", "/metrics")
    samples = dict(line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#"))
    assert status == 200 and int(samples["calico_hits_total"]) == 1
    assert int(samples[r'calico_object_stored_bytes{collection="a\"b\n"}']) > 0
