"""Texts, queries, and the values that people have at hand."""

import datetime
import decimal
import os
import pathlib
import pickle
import sys
import uuid

import calicodb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

not_on_windows = pytest.mark.skipif(sys.platform == "win32", reason="it uses Unix's paths or users")

TEXTS = ["the disks are full", "a full moon", "数据库很快", None]


@pytest.fixture
def docs(db):
    docs = db.create_collection("docs", 2, id_type="str", language="english")
    metadata = [{"source": {"file": name}, "n": n} for n, name in enumerate("aabb")]
    docs.add(["a", "b", "c", "source"], [[0, 0], [1, 0], [2, 0], [3, 0]], metadata, TEXTS)
    return docs


def ids(found):
    return [one.id for one in found]


def test_hits_carry_what_was_stored(docs):
    hit, _ = docs.query(text="Disk FULL")
    assert (hit.id, hit.text, hit.metadata["n"], hit.distance) == ("a", TEXTS[0], 0, None)
    assert hit.vector is None and hit.score > 0
    assert ids(docs.query(text="数据")) == ["c"]
    hit = docs.query([3, 0], text="moon", k=1, weight=0.8, vectors=True)[0]
    assert (hit.id, hit.distance, list(hit.vector)) == ("b", 4, [1, 0])
    assert ids(docs.query([0, 0], radius=1)) == ["a", "b"]
    assert ids(docs.query([0, 0], k=2, diversity=0.9)) == ["a", "source"]
    assert ids(docs.query([0, 0], 9, where={"source.file": "b"})) == ["c", "source"]
    with pytest.raises(TypeError, match="text="):
        docs.query("disk")


def test_rows_are_listed_counted_updated_and_deleted_by_filter(docs):
    assert docs.count() == 4 and docs.count(where={"n": {"$in": range(2)}}) == 2
    assert ids(docs.rows(where={"n": {"$in": pd.Series([0, 1, 3])}}, limit=1, offset=1)) == ["b"]
    docs.update(["a"], metadata=[{"n": None, "seen": True}], texts=["new"])
    row, missing = docs.get_many(["a", "z"])
    assert (row.metadata, row.text, missing) == (
        {"source": {"file": "a"}, "seen": True},
        "new",
        None,
    )
    with pytest.raises(calicodb.NotFoundError, match="row 1"):
        docs.update(["a", "z"], texts=["x", "y"])
    with pytest.raises(TypeError, match="where="):
        docs.delete({"source": "b.pdf"})
    with pytest.raises(ValueError, match="empty"):
        docs.delete(where={})
    assert docs.delete(where={"source.file": "a"}) == 2
    assert ids(docs) == ["c", "source"] and docs.query(text="new") == []


def test_rows_and_hits_pickle_and_compare(docs):
    for one, other in [docs.get_many(["a", "b"]), docs.query([0, 0], 2, vectors=True)]:
        assert pickle.loads(pickle.dumps(one)) == one != other
        assert len({one, other}) == 2 and one != "a"


def test_everyday_values_become_metadata(docs):
    key, zone = uuid.UUID(int=1), datetime.timezone(datetime.timedelta(hours=2))
    pairs = [
        (float("nan"), None),
        (pd.NA, None),
        (pd.NaT, None),
        (np.datetime64("NaT", "ns"), None),
        (datetime.date(2024, 5, 1), "2024-05-01"),
        (pd.Timestamp("2024-05-01 12:30"), "2024-05-01T12:30:00"),
        (np.datetime64("2024-05-01T12:30", "ns"), "2024-05-01T12:30:00"),
        (datetime.datetime(2024, 5, 1, 12, tzinfo=zone), "2024-05-01T10:00:00+00:00"),
        (decimal.Decimal("1.5"), 1.5),
        (pathlib.PurePosixPath("a/b"), "a/b"),
        (key, str(key)),
        ("https://" + "x" * 300, "https://" + "x" * 300),
    ]
    for given, stored in pairs:
        docs.add([key], [[0, 0]], [{"v": given}])
        assert docs.get(key).metadata == {"v": stored}
        assert docs.count(where={"v": given}) == 1


def test_what_is_refused_names_its_row_and_the_cure(db, docs):
    numbered = db.create_collection("numbered", 2)
    for call, message in [
        (lambda: docs.add({"x", "y"}, np.zeros((2, 2))), "a set has no order"),
        (
            lambda: docs.add(["x", "y"], np.zeros((2, 2)), [{}, {"a": {"b": b""}}]),
            'row 1.*"a".*"b"',
        ),
        (lambda: docs.add(["x", "y"], np.zeros((2, 2)), texts=["", 5]), "row 1's text"),
        (lambda: docs.add(["x"], [[0, 0]], texts=["\ud800"]), "row 0's text"),
        (lambda: docs.add(["x", "y"], pd.Series([[1, 2], [3]])), "row 1's vector has 1 dim"),
        (lambda: docs.add(["x", "y"], [[1, 2], 3.0]), "row 1's vector has the shape"),
        (lambda: numbered.add(["x"], [[0, 0]]), "id_type"),
        (lambda: db.create_collection("x", 2, language="klingon"), "english"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    assert len(docs) == 4


def test_columns_of_vectors_are_stacked(db):
    rows, collection = [[1.0, 2.0], [3.0, 4.0]], db.create_collection("c", 2)
    fixed = pa.array(rows, pa.list_(pa.float32(), 2))
    for numbers, column in [
        (pd.Series([0, 1]), pd.Series(map(np.array, rows))),
        (pl.Series([2, 3]), pl.Series(rows)),
        (pa.array([4, 5]), fixed),
        (pa.chunked_array([[6], [7]]), pa.chunked_array([fixed[:1], fixed[1:]])),
    ]:
        collection.add(numbers, column)
    assert [list(row.vector) for row in collection] == rows * 4


def test_a_table_is_like_a_dict(db):
    table = db.table("t")
    table["é"] = "v"
    assert (len(table), list(table.items()), table["é".encode()]) == (
        1,
        [(b"\xc3\xa9", b"v")],
        b"v",
    )
    assert dict(table) == {b"\xc3\xa9": b"v"} and list(table.values()) == [b"v"]


def test_exist_ok_names_the_difference(db, docs):
    assert len(db.create_collection("docs", exist_ok=True, **docs.settings)) == 4
    with pytest.raises(calicodb.ExistsError, match="dim is 2, not 3"):
        db.create_collection("docs", 3, id_type="str", language="english", exist_ok=True)


@not_on_windows
def test_paths_that_mean_something(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "TMPDIR"):
        (tmp_path / name).mkdir()
        monkeypatch.setenv(name, str(tmp_path / name))
    for path in (None, ":memory:", "~/x.db"):
        with calicodb.open(path) as db:
            assert db.tables() == []
            db.table("t")[b"k"] = b"v"
    assert (sorted(os.listdir()), os.listdir("HOME")) == (["HOME", "TMPDIR"], ["x.db"])
    assert os.listdir("TMPDIR") == []
    for path in (":memory:", "~/y.db"):
        with calicodb.open(f"./{path}") as db:
            db.table("literal")
        with calicodb.open(path) as db:
            assert db.tables() == []


@not_on_windows
def test_a_folder_that_cannot_be_written_says_so(script):
    printed = script("""
        import shutil, tempfile
        folder = tempfile.mkdtemp()
        os.chmod(folder, 0o755)
        calicodb.open(folder).close()
        os.chmod(folder, 0o555)
        user = os.geteuid()
        os.seteuid(user or 65534)
        try:
            calicodb.open(folder)
        except calicodb.StorageError as error:
            print(error, calicodb.open(folder, read_only=True).tables())
        os.seteuid(user)
        os.chmod(folder, 0o755)
        shutil.rmtree(folder)
    """)
    assert "cannot write" in printed and printed.endswith("read_only=True []\n")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_answers_that_cannot_fit_raise_memory_error(script):
    printed = script("""
        import resource
        collection = calicodb.open("db", "16MiB").create_collection("c", 1, index="flat")
        collection.add(range(70_000), np.arange(70_000).reshape(-1, 1))
        resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))
        for queries in (20_000, 2_000):
            try:
                collection.search(np.zeros((queries, 1)), k=65536)
            except MemoryError:
                print("refused")
    """)
    assert printed == "refused\n" * 2
