"""Named vectors, rows that lack them, and changes to a collection's vectors and name."""

import pickle

import calicodb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

VECTORS = {"title": {"dim": 2, "metric": "cosine"}, "body": {"dim": 3}}


@pytest.fixture
def docs(db):
    docs = db.create_collection("docs", vectors=VECTORS, language="english")
    docs.add(
        [1, 2, 3],
        {"title": np.float32([[1, 0], [1, 1], [0, 1]]), "body": [[0, 0, 3], None, [0, 0, 1]]},
        [{"n": 1}, {"n": 2}, {"n": 3}],
        ["a disk", "the moon", None],
    )
    docs.add([4], texts=["full disks"])
    return docs


def ids(hits):
    return [hit.id for hit in hits]


def lists(found):
    return {name: vector.tolist() for name, vector in found.vectors.items()}


def test_a_row_has_the_vectors_that_it_was_given(docs):
    assert [lists(row) for row in docs] == [
        {"title": [1, 0], "body": [0, 0, 3]},
        {"title": [1, 1]},
        {"title": [0, 1], "body": [0, 0, 1]},
        {},
    ]
    assert (docs.get(1).vector, docs.dim, docs.metric) == (None, None, None)
    docs.add(1, {"body": [7, 7, 7]})
    assert lists(docs.get(1)) == {"body": [7, 7, 7]}


def test_a_search_finds_only_rows_with_its_vector(docs):
    assert ids(docs.query([1, 0], using="title")) == ids(docs.query({"title": [1, 0]})) == [1, 2, 3]
    found, distances = docs.search([[0, 0, 0]], 3, using="body")
    assert (found.tolist(), distances.tolist()) == ([[3, 1, -1]], [[1, 9, np.inf]])
    [plain], [full] = (docs.query([0, 0, 3], 1, using="body", vectors=it) for it in (False, True))
    assert (plain.vectors, lists(full), full.vector) == ({}, lists(docs.get(1)), None)


def test_several_vectors_share_what_the_text_leaves(docs):
    asked = {"title": [1, 0], "body": [0, 0, 3]}
    scores = {hit.id: hit.score for hit in docs.query(asked)}
    # A right angle counts for a little, and a vector that the row lacks for nothing.
    assert scores == pytest.approx({1: 1, 2: 0.5**1.5, 3: (1 / 32 + 1 - 4 / 18) / 2})
    (moon,) = docs.query(asked, text="moon", weight=1)
    hits = docs.query(asked, text="moon", weight=0.2)
    expected = {id: 0.8 * score + 0.2 * moon.score * (id == 2) for id, score in scores.items()}
    assert {hit.id: hit.score for hit in hits} == pytest.approx(expected)
    assert [hit.distance for hit in hits] == [None] * 3
    hits = docs.query([0, 0, 0], using="body", text="disk")
    assert {hit.id: hit.distance for hit in hits} == {1: 9, 3: 1, 4: None}


@pytest.mark.parametrize("settings", [{"dim": 2}, {"vectors": {"only": {"dim": 2}}}])
def test_the_default_vector_needs_no_name(db, settings):
    docs = db.create_collection("docs", **settings)
    docs.add([1, 2, 3], [[0, 1], None, [0, 3]])
    docs.update([2, 3], vectors=[[0, 2], None])
    assert (docs.dim, docs.metric) == (2, "l2")
    assert docs.search([0, 9])[0].tolist() == ids(docs.query([0, 9])) == [2, 1]
    assert (docs.get(3).vector, docs.get(3).vectors) == (None, {})


def test_the_unnamed_vector_is_none_in_a_dict(db):
    docs = db.create_collection("docs", 1, vectors={"other": {"dim": 2, "dtype": np.float16}})
    docs.add([1, 2], {None: [[1], [2]], "other": [[0.1, 0], [5, 5]]})
    assert (docs.dim, docs.get(1).vector.tolist()) == (1, [1])
    assert lists(docs.get(1)) == {"other": [float(np.float16(0.1)), 0]}
    assert ids(docs.query({None: [2], "other": [5, 5]})) == ids(docs.query([2])) == [2, 1]
    docs.drop_vector(None)
    assert (docs.dim, docs.get(1).vector) == (2, None)
    docs.add_vector(None, 3)
    assert (docs.dim, docs.query([0, 0, 0])) == (3, [])


def test_columns_may_have_gaps(db):
    docs, rows = db.create_collection("docs", 2), [None, [1.0, 2.0], None]
    for column in [rows, pd.Series([np.nan, rows[1], pd.NA]), pl.Series(rows), pa.array(rows)]:
        docs.add(range(3), column)
        assert [row.vector if row.vector is None else list(row.vector) for row in docs] == rows
    docs.add(range(3), [None] * 3)
    assert (len(docs), docs.query([1, 2])) == (3, [])


def test_a_dict_names_the_columns_of_a_frame(db):
    docs = db.create_collection("docs", 1, vectors={"other": {"dim": 2}})
    frame = pd.DataFrame({"a": [[1.0]], "b": [[2.0, 3.0]], "c": [[4.0]]})
    docs.add_frame(frame, vector={None: "a", "other": "b"})
    [row] = docs
    assert (row.vector.tolist(), lists(row), row.metadata) == ([1], {"other": [2, 3]}, {"c": [4]})


def test_a_collection_needs_no_vector(db):
    notes = db.create_collection("notes", language="english")
    with db.batch() as batch:
        batch.add(notes, [1, 2], metadata=[{"n": 1}, {"n": 2}], texts=["disks", "moon"])
    assert (ids(notes.query(text="disk")), ids(notes.rows({"n": 2}))) == ([1], [2])
    assert (notes.dim, notes.metric) == (None, None)
    for call in (notes.reindex, lambda: notes.search([1]), lambda: notes.add([3], [[1]])):
        with pytest.raises(ValueError, match="has no vectors"):
            call()
    for setting in [{"metric": "l2"}, {"index": "ivf"}, {"m": 8}, {"dtype": "float16"}]:
        with pytest.raises(ValueError, match="needs dim"):
            db.create_collection("other", **setting)


def test_settings_make_a_like_collection(db, docs):
    mixed = db.create_collection("mixed", 4, "ip", vectors=VECTORS, partition_by="tenant")
    for number, one in enumerate([docs, mixed, db.create_collection("none", id_type="str")]):
        assert db.create_collection(str(number), **one.settings).settings == one.settings
        assert db.create_collection(one.name, **one.settings, exist_ok=True).name == one.name
    for change, message in [
        ({"vectors": {"body": {"dim": 4}}}, '"body", its dim is 3, not 4'),
        ({"vectors": {"new": {"dim": 4}}}, 'no vector "new"'),
        ({"partition_by": "n"}, "partition_by"),
    ]:
        with pytest.raises(calicodb.ExistsError, match=message):
            db.create_collection("docs", **docs.settings | change, exist_ok=True)


def test_a_model_is_changed_in_place(db, docs):
    other = db.collection("docs")
    docs.add_vector("body2", dim=1, metric="ip", index="flat")
    assert other.query([1], using="body2") == []
    other.update([1, 4], vectors={"body2": [[1], [2]], "title": None})
    docs.drop_vector("body")
    assert (lists(other.get(1)), other.get(1).text) == ({"body2": [1]}, "a disk")
    assert ids(other.query([1], using="body2")) == [4, 1]
    docs.add_vector("body", 3)
    assert other.query([0, 0, 0], using="body") == []
    with pytest.raises(calicodb.ExistsError):
        docs.add_vector("body", 3)
    with pytest.raises(calicodb.NotFoundError):
        docs.drop_vector(None)
    with db.transaction() as change, pytest.raises(ValueError, match="transaction"):
        change.collection("docs").drop_vector("body")
    db.check()


def test_reindex_is_for_one_vector_or_for_each(db, rng):
    docs, reports = db.create_collection("docs", vectors=VECTORS), []
    docs.add(range(200), {"title": rng.normal(size=(200, 2)), "body": rng.normal(size=(200, 3))})

    def kinds():
        return {name: vector["index"] for name, vector in docs.settings["vectors"].items()}

    docs.reindex("flat", using="body")
    assert kinds() == {"title": "hnsw", "body": "flat"}
    docs.reindex("ivf", progress=lambda *report: reports.append(report))
    assert kinds() == {"title": "ivf", "body": "ivf"}
    assert reports == sorted(reports) and reports[-1] == (400, 400)
    assert ids(docs.query(docs.get(7).vectors, 1)) == [7]


def test_a_collection_is_renamed(tmp_path):
    with calicodb.open(tmp_path) as db:
        old, new = db.create_collection("docs", 1), db.create_collection("new", 2)
        new.add([1], [[1, 2]])
        with pytest.raises(calicodb.ExistsError):
            db.rename_collection("new", "docs")
        with pytest.raises(calicodb.NotFoundError):
            db.rename_collection("none", "docs", replace=True)
        with calicodb.open(tmp_path, read_only=True) as reader:
            assert reader.collection("docs").dim == 1
            db.rename_collection("new", "docs", replace=True)
            new.add([2], [[3, 4]])
            reader.refresh()
            assert (reader.collections(), len(reader.collection("docs"))) == (["docs"], 2)
        assert new.name == "docs"
        with pytest.raises(calicodb.NotFoundError):
            len(old)
    with calicodb.open(tmp_path) as db:
        assert (db.collections(), ids(db.collection("docs"))) == (["docs"], [1, 2])


def test_explain_takes_the_arguments_of_query(tmp_path, rng):
    with calicodb.open(tmp_path) as db:
        mail = db.create_collection("mail", vectors=VECTORS, partition_by="tenant")
        vectors = {"title": rng.normal(size=(500, 2)), "body": rng.normal(size=(500, 3))}
        mail.add(range(500), vectors, [{"tenant": n % 5} for n in range(500)], ["disk"] * 500)
    with calicodb.open(tmp_path) as db:
        mail = db.collection("mail")
        told = mail.explain(mail.get(0).vectors, 7, text="disk", where={"tenant": 3})
        assert told.keys() == {"plan", "estimates", "hits", "pages", "seconds"}
        assert (told["hits"], told["estimates"]["rows"]) == (7, 500) and told["pages"] > 0
        assert {source["vector"] for source in told["plan"]["sources"]} == {"title", "body", None}
        with pytest.raises(ValueError, match="weight"):
            mail.explain([1, 0], using="title", text="disk", weight=2)


def test_rows_and_hits_are_values(docs):
    for found in [docs.get(1), docs.query([1, 0], 1, using="title", vectors=True)[0]]:
        assert pickle.loads(pickle.dumps(found)) == found
        assert "vectors={'body': array([0., 0., 3.]" in repr(found)
    row, bare = docs.get(1), calicodb.Row(1, None, {"n": 1}, "a disk")
    assert repr(bare) == "Row(id=1, vector=None, metadata={'n': 1}, text='a disk')"
    for vectors in [row.vectors, {}, {"body": row.vectors["body"]}, docs.get(3).vectors]:
        made = calicodb.Row(1, None, {"n": 1}, "a disk", vectors)
        assert (made == row, row == made) == (vectors is row.vectors,) * 2
        assert (made == bare) == (not vectors)
    assert calicodb.Hit(1, 0.5, None, None, None, None).vectors == {}


def test_what_is_refused_names_the_vector(db, docs):
    before = list(docs)
    for call, message in [
        (lambda: docs.add([9], [[1, 0]]), "which vector"),
        (lambda: docs.query([1, 0]), "which vector"),
        (lambda: docs.search([1, 0], using="titel"), 'no vector "titel".*"title"'),
        (lambda: docs.search({"title": [1, 0]}), "using="),
        (lambda: docs.search([[1, 0], None], using="title"), "query 1 has no vector"),
        (lambda: docs.add([9], {"titel": [[1, 0]]}), 'no vector "titel"'),
        (lambda: docs.add([9], {5: [[1, 0]]}), "name is a str or None"),
        (lambda: docs.add([9], {"body": [[1, 0]]}), "'body'.* 2 dimensions, not 3"),
        (lambda: docs.add([8, 9], {"body": [None, [1]]}), "'body'.*row 1's vector has 1 dim"),
        (lambda: docs.add([8, 9], {"body": [None]}), "'body'.*2 ids and 1 vectors"),
        (lambda: docs.add([8, 9], {"body": [None, [1, 1, np.nan]]}), 'row 1 .*"body"'),
        (lambda: docs.update([1], vectors={"title": [[0, 0]]}), '"title"'),
        (lambda: docs.query({}), "needs a vector"),
        (lambda: docs.query({"title": [[1, 0], [0, 1]]}), "one vector"),
        (lambda: docs.query(docs.get(1).vectors, radius=1), "just one vector"),
        (lambda: docs.reindex(using="none"), 'no vector "none"'),
        (lambda: docs.add_vector("", 2), "name is empty"),
        (lambda: docs.add_vector("new", 0), "dim"),
        (lambda: db.create_collection("x", vectors={"a": 2}), "dict of settings"),
        (lambda: db.create_collection("x", vectors={"a": {}}), '"a".*dim'),
        (lambda: db.create_collection("x", vectors={"a": {"dim": 2, "size": 2}}), "size"),
        (lambda: db.create_collection("x", partition_by="$id"), "partition_by"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    assert (list(docs), db.collections()) == (before, ["docs"])
