"""Data frames and Arrow streams, in and out."""

import concurrent.futures
import datetime
import decimal
import random
import shutil
import warnings

import calicodb
import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

COLUMNS = {
    "id": ["a", "b"],
    "embedding": [[1.0, 2.0], [3.0, 4.0]],
    "body": ["disk full", None],
    "year": [2024, None],
    "day": [datetime.date(2024, 5, 1), None],
    "at": [datetime.datetime(2024, 5, 1, 12, 0, 0, 500, datetime.timezone.utc), None],
    "price": [decimal.Decimal("1.50"), None],
    "tags": [["x", "y"], []],
    "source": [{"file": "a.pdf"}, {"file": "b.pdf"}],
}
FIRST = {
    "year": 2024,
    "day": "2024-05-01",
    "at": "2024-05-01T12:00:00.000500+00:00",
    "price": 1.5,
    "tags": ["x", "y"],
    "source": {"file": "a.pdf"},
}
KINDS = [
    pd.DataFrame,
    pl.DataFrame,
    pa.table,
    lambda columns: pa.table(columns).to_reader(max_chunksize=1),
]


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_frame_gives_the_same_rows(db, kind):
    docs = db.create_collection("docs", 2, id_type="str")
    docs.add_frame(kind(COLUMNS), id="id", vector="embedding", text="body")
    first, second = docs
    assert (first.text, first.metadata, list(first.vector)) == ("disk full", FIRST, [1, 2])
    assert (second.text, second.metadata["year"], second.metadata["at"]) == (None, None, None)
    assert docs.count(where={"at": {"$gte": datetime.date(2024, 5, 1)}}) == 1


@pytest.mark.parametrize("kind", KINDS)
def test_a_bad_frame_changes_nothing(db, kind):
    docs = db.create_collection("docs", 2)
    for columns, names, message in [
        ({"v": [[1.0, 2.0], [3.0]]}, {}, "row 1.*1 dimensions"),
        ({"v": [[1.0, 2.0], [3.0, 4.0]], "x": [1.0, np.inf]}, {}, 'row 1.*"x"'),
        ({"v": [[1.0, 2.0]], "id": ["a"]}, {}, "id_type"),
        ({"v": [[1.0, 2.0]]}, {"text": "body"}, "no column .body"),
        ({"v": [[1.0, 2.0]], "w": [[1.0, 2.0]]}, {}, "name the column"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            docs.add_frame(kind(columns), **names)
    for _ in range(2):
        docs.add_frame(kind({"v": [[1.0, 2.0]]}))
    assert [(row.id, row.metadata) for row in docs] == [(0, None), (1, None)]


def test_a_stream_out_is_a_snapshot_that_reads_back_as_the_same_rows(db, rng):
    docs, copy = db.create_collection("docs", 300), db.create_collection("copy", 300)
    shapes = [None, {}, {"n": 1, "mixed": 1}, {"n": None, "mixed": "x", "id": [{}], "tags": ["t"]}]
    docs.add(range(8000), rng.normal(size=(8000, 300)), shapes * 2000, ["t", None] * 4000)
    stream, rows = docs.to_arrow(), docs.rows()
    docs.delete(range(100))
    table = pa.table(stream)
    assert table.column_names == ["id", "vector", "text", "n", "tags", "metadata"]
    assert len(table.to_batches()) > 1
    copy.add_frame(table)
    assert copy.rows() == rows
    assert len(pl.DataFrame(docs.to_arrow())) == len(docs.to_arrow().read_pandas()) == 7900
    docs.add_frame(copy.to_arrow())
    assert len(docs) == 8000


def test_a_frame_beyond_one_batch_is_checked_whole(db):
    docs, vectors = db.create_collection("docs", 4096), np.ones((9000, 4096), "f4")
    frame = pa.table({"vector": pa.FixedSizeListArray.from_arrays(vectors.ravel(), 4096)})
    with pytest.raises(ValueError, match="row 8999"):
        docs.add_frame(frame.append_column("id", pa.array([*range(8999), -1])))
    assert len(docs) == 0
    docs.add_frame(frame)
    assert len(docs) == 9000 and 8999 in docs


def test_a_frame_whose_first_rows_are_the_largest_is_stored_whole(db):
    docs = db.create_collection("docs")
    texts = ["x " * 2**20] * 3 + ["y"] * 1000
    docs.add_frame(pa.table({"text": texts}))
    assert [row.text for row in docs] == texts


def test_threads_that_number_their_rows_keep_them_all(db):
    docs, columns = db.create_collection("docs", 2), {"vector": [[1.0, 2.0]] * 2000}
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(docs.add_frame, [kind(columns) for kind in KINDS]))
    assert len(docs) == 8000


@pytest.mark.parametrize("kind", KINDS)
def test_a_frame_with_ids_conflicts_with_no_other_row(db, kind):
    docs = db.create_collection("docs", dim=1)
    with db.transaction() as txn:
        txn.collection("docs").add_frame(kind({"id": [1], "vector": [[1.0]]}))
        docs.add([2], [[2.0]])
    assert len(docs) == 2


def contents(collection):
    """With `repr`, 1 differs from 1.0."""
    return [repr((row.id, vectors_of(row), row.metadata, row.text)) for row in collection]


def vectors_of(row):
    vectors = {"": row.vector, **row.vectors}
    return {name: vector.tolist() for name, vector in vectors.items() if vector is not None}


TRIPS = [
    lambda stream: stream,
    lambda stream: stream.read_pandas(),
    lambda stream: pa.Table.from_pandas(stream.read_pandas()),
    pl.DataFrame,
]


@pytest.mark.parametrize("trip", TRIPS)
@pytest.mark.parametrize("dim", [None, 2])
@pytest.mark.parametrize("names", [[], ["title"], ["title", "text", "vector", "unused"]])
def test_rows_that_lack_vectors_survive_a_trip(db, trip, dim, names):
    settings = {"dim": dim, "vectors": {name: {"dim": 2} for name in names}}
    docs, copy = (db.create_collection(name, **settings) for name in ["docs", "copy"])
    metadata = [{"title": "a", "v0": 1, "v1": 2}, None, {"title": None, "embedding": "b"}]
    docs.add([1, 2, 3], metadata=metadata, texts=["disk", None, ""])
    copy.add_frame(trip(docs.to_arrow()))
    assert contents(copy) == contents(docs)
    if dim:
        docs.add([4], [[1, 2]])
    if names:
        docs.add([5, 6], {name: [None, [at, 1]] for at, name in enumerate(names[:3])})
    copy.add_frame(trip(docs.to_arrow()))
    assert contents(copy) == contents(docs)


@pytest.mark.parametrize("kind", KINDS)
def test_columns_fill_the_vectors_of_their_names(db, kind):
    docs = db.create_collection("docs", vectors={"a": {"dim": 2}, "b": {"dim": 1}})
    docs.add_frame(kind({"a": [[1.0, 2.0], None], "b": [None, None], "box": [[0.5], [1.5]]}))
    docs.add_frame(kind({"a": ["A title"], "vector:a": [[3.0, 4.0]], "text": ["t"]}))
    docs.add_frame(kind({"body": ["disk"]}), text="body")
    assert [(vectors_of(row), row.metadata, row.text) for row in docs] == [
        ({"a": [1, 2]}, {"box": [0.5]}, None),
        ({}, {"box": [1.5]}, None),
        ({"a": [3, 4]}, {"a": "A title"}, "t"),
        ({}, None, "disk"),
    ]
    table = docs.to_arrow().read_all()
    assert table.column_names == ["id", "a", "b", "text", "metadata"]
    assert table["a"].to_pylist() == [[1, 2], None, [3, 4], None]
    for columns, message in [
        ({"a": [[1.0, 2.0], [1.0]]}, 'row 1.*"a".*1 dimensions'),
        ({"a": [[1.0, None]]}, "gap"),
        ({"a": ["A title"]}, "not a list of numbers"),
        ({"embedding": [[1.0, 2.0]]}, "which vector"),
    ]:
        with pytest.raises(ValueError, match=message):
            docs.add_frame(kind(columns))
    assert len(docs) == 4


@pytest.mark.parametrize("kind", KINDS)
def test_the_only_vector_needs_no_name(db, kind):
    docs = db.create_collection("docs", vectors={"a": {"dim": 1}})
    docs.add_frame(kind({"embedding": [[1.0]]}))
    docs.add_frame(kind({"a": ["x", "y"], "e": [[2.0], None]}), vector="e")
    assert [vectors_of(row) for row in docs] == [{"a": [1]}, {"a": [2]}, {}]
    with pytest.raises(ValueError, match="has no vectors"):
        db.create_collection("notes").add_frame(kind({"embedding": [[1.0]]}))


@pytest.mark.parametrize("kind", KINDS)
def test_an_unnamed_vector_is_left_out_only_on_purpose(db, kind):
    docs = db.create_collection("docs", 1)
    gap = {"id": [1, 2], "vector": [[1.0], None], "metadata": ["{}", "{}"]}
    for columns, message in [({"body": ["x"]}, "name the column"), (gap, "row 1.*missing")]:
        with pytest.raises(ValueError, match=message):
            docs.add_frame(kind(columns))
    docs.add_frame(kind(gap | {"_no_vector": [False, True]}))
    assert [(vectors_of(row), row.metadata) for row in docs] == [({"": [1]}, {}), ({}, {})]


@pytest.mark.parametrize("trip", TRIPS)
def test_an_export_survives_a_trip_through_a_frame(db, trip):
    docs, copy = db.create_collection("docs", 2), db.create_collection("copy", 2)
    metadata = [{"n": 2**60 + 1, "tags": ["t"], "ok": True}, None, {"n": None, "s": "x"}, {}]
    docs.add([3, 5, 7, 9], np.eye(4, 2), metadata, ["disk full", None, "", "moon"])
    copy.add_frame(trip(docs.to_arrow()))
    assert contents(copy) == contents(docs)
    assert [hit.id for hit in copy.query(text="disk")] == [3]


@pytest.mark.parametrize("kind", KINDS)
def test_columns_are_found_by_the_rules_for_files(db, kind):
    docs = db.create_collection("docs", 2)
    docs.add_frame(kind({"_id": [4], "text_embedding": [[1, 2]], "box": [[0.5]], "text": ["t"]}))
    docs.add_frame(
        kind({"ID": [5], "v0": [3.0], "v1": [4.0], "picture": [b"\xff"]}), skip="picture"
    )
    docs.add_frame(kind({"id": [6], "a": [{"e": [5.0, 6.0], "b": 1}]}), vector="a.e")
    assert [(row.id, list(row.vector), row.metadata) for row in docs] == [
        (4, [1, 2], {"box": [0.5], "text": "t"}),
        (5, [3, 4], None),
        (6, [5, 6], {"a": {"b": 1}}),
    ]
    with pytest.raises(ValueError, match=r'"picture".*not UTF-8.*skip='):
        docs.add_frame(kind({"vector": [[1.0, 2.0]], "picture": [b"\xff"]}))


def test_an_index_that_pandas_keeps_as_a_range(db):
    docs = db.create_collection("docs", 1)
    frame = pd.DataFrame({"vector": [[1.0]] * 3}, index=pd.RangeIndex(106, 99, -3, name="id"))
    table = pa.Table.from_pandas(frame)
    assert table.column_names == ["vector"]
    for cut in [table.slice(1), table.slice(1).to_reader(), pa.concat_tables([table, table])]:
        with pytest.raises(ValueError, match="reset_index"):
            docs.add_frame(cut)
    docs.add_frame(table.to_reader(max_chunksize=2))
    assert [row.id for row in docs] == [100, 103, 106]


@pytest.mark.parametrize("kind", KINDS)
def test_repeated_ids_are_counted(db, kind):
    docs = db.create_collection("docs", 1)
    columns = {"id": [n % 200 for n in range(250)], "vector": [[float(n)] for n in range(250)]}
    with pytest.warns(UserWarning, match="50 of 250 rows"):
        docs.add_frame(kind(columns))
    assert (len(docs), docs.get(0).vector[0]) == (200, 200)


@pytest.mark.parametrize("dtype", [np.float16, np.float32])
def test_narrow_floats_are_the_decimals_that_they_print_as(db, dtype):
    docs, x = db.create_collection("docs", 1), np.array([0.7], dtype)
    for kind in KINDS:
        docs.add_frame(kind({"vector": [[1.0]], "x": x}))
    docs.add_frame(pd.DataFrame({"vector": [[1.0]], "x": pd.Categorical(np.float32([0.7]))}))
    for metadata in [{"x": x[0]}, {"x": x}, pd.DataFrame({"x": x}), pa.table({"x": x})]:
        docs.add([len(docs)], [[1.0]], metadata)
    for where in [0.7, x[0], {"$gte": 0.7}, {"$lte": 0.7}, {"$in": pd.Series(x)}]:
        assert docs.count(where={"x": where}) == 9


@pytest.mark.parametrize("kind", KINDS)
def test_decimals_are_exact_or_refused(db, kind):
    docs = db.create_collection("docs", 1)
    for digits in ["0.12345678901234567890123", "12345678901234567890123"]:
        with pytest.raises(ValueError, match="more digits"):
            docs.add_frame(kind({"vector": [[1.0]], "x": [decimal.Decimal(digits)]}))
    exact = [decimal.Decimal("9007199254740993.000"), decimal.Decimal("0.100")]
    docs.add_frame(kind({"vector": [[1.0]] * 2, "x": exact}))
    assert [row.metadata["x"] for row in docs] == [9007199254740993, 0.1]


@pytest.mark.parametrize(
    "unit", ["Y", "Q", "Q-MAR", "M", "2M", "W", "W-WED", "D", "h", "min", "s", "ms", "us", "ns"]
)
def test_a_period_is_its_text(db, unit):
    docs = db.create_collection("docs", 1)
    periods = [pd.Period(at, unit) for at in ["2024-01-17 05:06:07.008", "1961-12-30 23:59:59.5"]]
    frame = pd.DataFrame({"vector": [[1.0]] * 2, "at": periods})
    docs.add_frame(frame)
    docs.add_frame(pa.Table.from_pandas(frame))
    assert [row.metadata["at"] for row in docs] == 2 * [str(period) for period in periods]


def test_polars_columns_of_nulls(db):
    docs = db.create_collection("docs", 1)
    nulls = {"a": None, "b": [None], "c": {"d": None}, "e": []}
    docs.add_frame(pl.DataFrame([{"vector": [1.0], "text": None, **nulls}]))
    docs.add([1], [[1.0]], pl.DataFrame([nulls]))
    assert [(row.metadata, row.text) for row in docs] == [(nulls, None)] * 2


def test_bfloat16_is_converted(db):
    docs, vectors = db.create_collection("docs", 2), np.array([[1.5, -2]], ml_dtypes.bfloat16)
    docs.add([0], vectors, {"x": vectors[0, 0]})
    docs.add([1], list(vectors), {"x": 1.5})
    docs.add_frame(pd.DataFrame({"vector": list(vectors), "x": [1.5]}))
    assert [(list(row.vector), row.metadata) for row in docs] == [([1.5, -2], {"x": 1.5})] * 3
    assert len(docs.query(vectors[0])) == 3


LATIN = pa.array([b"fine", b"caf\xe9 and enough to be out of line"]).view(pa.string())
NOT_UTF8 = {
    "string": LATIN,
    "large": pa.array([b"fine", b"caf\xe9"], pa.large_binary()).view(pa.large_string()),
    "view": LATIN.view(pa.binary()).cast(pa.binary_view()).view(pa.string_view()),
    "inline": pa.array([b"fine", b"caf\xe9"], pa.binary_view()).view(pa.string_view()),
    "split": pa.array([b"caf\xc3", b"\xa9"]).view(pa.string()),
    "dictionary": pa.DictionaryArray.from_arrays([0, 1], LATIN),
    "list": pa.ListArray.from_arrays([0, 1, 2], LATIN),
    "struct": pa.StructArray.from_arrays([LATIN], ["a"]),
    "key": pa.MapArray.from_arrays([0, 1, 2], LATIN, [1, 2]),
}


@pytest.mark.parametrize("cells", NOT_UTF8)
def test_a_string_that_is_not_utf8_changes_nothing(tmp_path, cells):
    with calicodb.open(tmp_path) as db:
        docs = db.create_collection("docs", 1, id_type="str")
        for name in ["id", "text", "metadata", "field"]:
            table = pa.table({"id": ["a", "b"], "vector": [[1.0]] * 2, name: NOT_UTF8[cells]})
            for frame in [table, table.to_reader(max_chunksize=1)]:
                with pytest.raises(ValueError, match="not UTF-8" if name == "field" else name):
                    docs.add_frame(frame, text="text" if name == "text" else None)
    with calicodb.open(tmp_path) as db:
        assert len(db.collection("docs")) == 0


def test_a_name_that_is_not_utf8_is_refused(db, capfd):
    docs, name = db.create_collection("docs", 1), b"caf\xe9"
    for column in [
        pa.field(name, pa.int8()),
        pa.field("a", pa.struct([pa.field(name, pa.int8())])),
    ]:
        schema = pa.schema([pa.field("vector", pa.list_(pa.float32())), column])
        with pytest.raises(ValueError, match="UTF-8"):
            docs.add_frame(pa.RecordBatchReader.from_batches(schema, []))
    assert "panicked" not in capfd.readouterr().err


def test_mangled_frames_are_stored_whole_or_not_at_all(tmp_path):
    """A seeded fuzzer. It overwrites bytes of values, offsets, views, keys and nulls."""
    chance, words = random.Random(1), ["é", "a string that is out of line", "b", "z"]
    columns = {
        "id": pa.array(words),
        "vector": pa.array([[1.0, 2.0]] * 4, pa.list_(pa.float32())),
        "text": pa.array([*words[:3], None], pa.large_string()),
        "view": pa.array(words, pa.string_view()),
        "kind": pa.array(words).dictionary_encode(),
        "nested": pa.array([{"a": words, "b": 1.5}] * 4),
        "map": pa.array([[("k", 1)]] * 4, pa.map_(pa.string(), pa.int8())),
        "at": pa.array(range(4), pa.timestamp("s")),
        "price": pa.array(range(4), pa.decimal128(9, 2)),
        "metadata": pa.array(['{"a": [1]}'] * 4),
    }
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, pa.table(columns).schema) as writer:
        writer.write(pa.table(columns))
    original, refused = sink.getvalue().to_pybytes(), 0
    with calicodb.open(tmp_path / "db", sync=False) as db, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        docs = db.create_collection("docs", 2, id_type="str")
        for _ in range(1000):
            memory = pa.py_buffer(content := bytearray(original))
            table = pa.ipc.open_stream(memory).read_all()
            buffers = [it for column in table.columns for it in column.chunk(0).buffers() if it]
            for buffer in chance.sample(buffers, chance.randint(1, 2)):
                at = buffer.address - memory.address + chance.randrange(buffer.size)
                content[at] = chance.choice([0, 1, 0x7F, 0xE9, 0xFF, chance.randrange(256)])
            try:
                # The C interface has no lengths, so the last offsets must be the producer's word.
                table.validate()
            except pa.ArrowException:
                continue
            before = contents(docs)
            try:
                docs.add_frame(table)
            except ValueError:
                refused += 1
                assert contents(docs) == before
        before = contents(docs)
        # A copy of the open database has to replay its log.
        shutil.copytree(tmp_path / "db", copy := tmp_path / "copy")
    assert 100 < refused < 900
    with calicodb.open(copy) as db:
        db.check()
        assert contents(db.collection("docs")) == before


def test_words_cannot_be_searched_where_no_row_has_a_text(db):
    docs = db.create_collection("docs", 1)
    assert docs.query(text="disk") == []
    docs.add_frame(pa.table({"embedding": [[1.0]], "body": ["disk full"]}))
    for vector in [None, [1.0]]:
        with pytest.raises(ValueError, match="no row has a text"):
            docs.query(vector, text="disk")
    with db.transaction() as txn:
        txn.collection("docs").update([0], texts=[""])
        assert txn.collection("docs").query(text="disk") == []
    assert docs.query(text="disk") == []
