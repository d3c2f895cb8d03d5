"""The command on files that other programs have written."""

import json
import os
import pathlib
import platform
import random
import subprocess
import sysconfig

import calicodb
import h5py
import ml_dtypes
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import safetensors.numpy

COMMAND = pathlib.Path(sysconfig.get_path("scripts"), "calico")


@pytest.fixture
def calico(tmp_path):
    def run(*arguments, status=0):
        command = [COMMAND, *arguments]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done

    return run


@pytest.mark.parametrize("compression", ["snappy", "zstd", "gzip", "lz4", "brotli"])
def test_parquet_of_pandas_and_polars(calico, tmp_path, compression):
    columns = {"id": [7, 8], "e": [[1.0, 2.0], [3.0, 4.0]], "body": ["x", None], "n": [1, 2]}
    pd.DataFrame(columns, index=[5, 2]).to_parquet(tmp_path / "a.parquet", compression=compression)
    pl.DataFrame(columns).write_parquet(tmp_path / "b.parquet", compression=compression)
    for name in "ab":
        calico("import", "db", name, f"{name}.parquet", "--text-column", "body")
        calico("export", "db", name, "out.parquet")
        assert pq.read_table(tmp_path / "out.parquet").to_pydict() == dict(
            zip(["id", "vector", "text", "n"], columns.values(), strict=True)
        )


@pytest.mark.parametrize("options", [{}, {"compression": "gzip", "shuffle": True}])
def test_a_data_set_of_ann_benchmarks(calico, tmp_path, rng, options):
    rows = rng.normal(size=(6000, 100)).astype(np.float32)
    with h5py.File(tmp_path / "set.hdf5", "w") as file:
        file.attrs["distance"] = "angular"
        file.create_dataset("train", data=rows, **options)
        file["test"], file["neighbors"] = 2.0 * rows[[3, 5999]].astype(float), [[3], [5999]]
    calico("import", "db", "c", "set.hdf5")
    done = calico("search", "db", "c", "set.hdf5", "-k", "1", "--truth", "set.hdf5", "--json")
    assert json.loads(done.stdout.splitlines()[1])["ids"] == [5999]
    assert "recall@1 1.0" in done.stderr
    with calicodb.open(tmp_path / "db") as db:
        assert db.collection("c").metric == "cosine"
        assert np.array_equal([row.vector for row in db.collection("c")], rows)
    whole = (tmp_path / "set.hdf5").read_bytes()
    (tmp_path / "cut.hdf5").write_bytes(whole[: len(whole) // 2])
    assert "cut.hdf5" in calico("import", "db", "d", "cut.hdf5", status=1).stderr


def exported(calico, name="c"):
    return [json.loads(line) for line in calico("export", "db", name, "-").stdout.splitlines()]


def save_stream(frame, path):
    table = pa.Table.from_pandas(frame)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write(table)


def save_npz(frame, path):
    arrays = {name: np.array(column.tolist()) for name, column in frame.items()}
    np.savez_compressed(path, **arrays, model="one value")


def save_hdf5(frame, path):
    with h5py.File(path, "w") as file:
        for name, column in frame.items():
            file[name] = column.tolist()


WRITERS = {
    "hdf5": save_hdf5,
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "json": lambda frame, path: frame.to_json(path, orient="table", index=False, indent=2),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "arrow": save_stream,
    "npz": save_npz,
}


@pytest.mark.parametrize("format", WRITERS)
def test_every_format_gives_the_same_rows_and_summary(calico, tmp_path, format):
    texts = [' a "b"\r\nc', "'99 é"]
    columns = {"_id": [7, 9], "body": texts, "emb": [[1.5, 2.0], [3.0, 4.0]], "n": [1, 2]}
    WRITERS[format](pd.DataFrame(columns | {"x": ["p", "q"]}), tmp_path / f"f.{format}")
    done = calico("import", "db", "c", f"f.{format}", "--text-column=body", "--skip-columns=x")
    assert "ids: _id; vector: emb; text: body; metadata: n (number); skipped: x" in done.stderr
    assert exported(calico) == [
        {"id": 7, "vector": [1.5, 2], "metadata": {"n": 1}, "text": texts[0]},
        {"id": 9, "vector": [3, 4], "metadata": {"n": 2}, "text": texts[1]},
    ]


@pytest.mark.parametrize("format", [name for name in WRITERS if name not in ("hdf5", "npz")])
def test_named_vectors_with_gaps(calico, tmp_path, format):
    frame = pd.DataFrame({"id": [7, 9], "a": [[1.5, 2.0], None], "e": [None, [3.0]]})
    WRITERS[format](frame, tmp_path / f"f.{format}")
    done = calico("import", "db", "c", f"f.{format}", "--vector", "a", "--vector", "b=e")
    assert 'ids: id; vector "a": a; vector "b": e; text: none' in done.stderr
    calico("export", "db", "c", "out.parquet")
    assert pq.read_table(tmp_path / "out.parquet").to_pydict() == {
        "id": [7, 9],
        "a": [[1.5, 2], None],
        "b": [None, [3]],
    }


def test_arrays_as_named_vectors(calico, tmp_path):
    frame = pd.DataFrame({"id": [7], "a": [[1.5, 2.0]], "b": [[3.0]]})
    save_npz(frame, tmp_path / "f.npz")
    calico("import", "db", "c", "f.npz", "--vector", "a", "--vector", "b")
    assert exported(calico) == [{"id": 7, "vector:a": [1.5, 2], "vector:b": [3]}]
    save_hdf5(frame, tmp_path / "f.h5")
    assert "just one vector" in calico("import", "db", "c", "f.h5", status=1).stderr
    with h5py.File(tmp_path / "g.h5", "w") as file:
        file["train"], file.attrs["distance"] = np.eye(2), "angular"
    calico("import", "new", "c", "g.h5", "--using", "x")
    [settings] = json.loads(calico("info", "new", "--json").stdout)["collections"]
    assert "dim" not in settings and settings["vectors"]["x"]["metric"] == "cosine"


def test_shards_whose_ids_are_ranges(calico, tmp_path):
    (tmp_path / "shards").mkdir()
    for first in [100, 103]:
        frame = pd.DataFrame({"e": [[1.0]] * 3}, index=pd.RangeIndex(first, first + 3, name="id"))
        frame.to_parquet(tmp_path / "shards" / f"{first}.parquet")
    frame[:0].to_parquet(tmp_path / "shards" / "empty.parquet")
    calico("import", "db", "c", "shards")
    assert [row["id"] for row in exported(calico)] == list(range(100, 106))


def test_a_folder_of_shards_with_texts_is_imported_and_searched(calico, tmp_path):
    (tmp_path / "shards").mkdir()
    for shard, text in enumerate(["The disks are full", "A full moon", "Rain"]):
        rows = {"id": [f"doc{shard}"], "embedding": [[float(shard), 1.0]], "body": [text]}
        pq.write_table(pa.table(rows), tmp_path / "shards" / f"part-{shard}.parquet")
    (tmp_path / "query.csv").write_text("2,1")
    calico("import", "db", "c", "shards", "--text-column", "body", "--language", "english")
    for query, expected in [(["--text", "disk"], "doc0"), (["query.csv", "-k", "1"], "doc2")]:
        assert json.loads(calico("search", "db", "c", *query, "--json").stdout)["ids"] == [expected]


def test_partitions_are_fields(calico, tmp_path):
    rows = {"id": [1, 2, 3], "e": [[1.0]] * 3, "year": [2023, 2024, 2024], "s": ["a/b", "7", None]}
    pq.write_to_dataset(pa.table(rows), tmp_path / "set", partition_cols=["year", "s"])
    calico("import", "db", "c", "set")
    assert [row["metadata"] for row in exported(calico)] == [
        {"year": year, "s": s} for year, s in zip(rows["year"], rows["s"], strict=True)
    ]


def test_binary_columns_are_text_or_are_skipped(calico, tmp_path):
    columns = {"e": [[1.0]], "body": ["é".encode()], "picture": [{"bytes": b"\x89PNG"}]}
    latin = pa.array([b"caf\xe9"]).view(pa.string())
    pq.write_table(pa.table(columns | {"latin": latin}), tmp_path / "f.parquet")
    command = ["import", "db", "c", "f.parquet", "--text-column", "body", "--skip-columns"]
    for skipped in ["picture", "latin"]:
        message = calico(*command, skipped, status=1).stderr
        assert "not UTF-8" in message and "--skip-columns" in message
    assert not (tmp_path / "db").exists()
    calico(*command, "picture,latin")
    assert exported(calico)[0]["text"] == "é"


def test_arrays_of_every_kind(calico, tmp_path):
    matrix = np.array([[1.5, -2], [3, 4]])
    narrow, ids = matrix.astype(ml_dtypes.bfloat16), np.array([2**60 + 1, 2**60 + 2])
    safetensors.numpy.save_file({"w": narrow, "ids": ids}, tmp_path / "a.safetensors")
    np.savez(tmp_path / "b.npz", np.asfortranarray(matrix), ids=ids.astype(">U20"))
    np.savez(tmp_path / "c.npz", train=matrix, test=matrix[:1])
    np.save(tmp_path / "d.npy", narrow)
    names = {"a.safetensors": ids, "b.npz": ids.astype(str), "c.npz": [0, 1], "d.npy": [0, 1]}
    if platform.machine() == "x86_64":
        np.save(tmp_path / "e.npy", matrix.astype(np.longdouble))
        names["e.npy"] = [0, 1]
    for name, wanted in names.items():
        calico("import", "db", name, name)
        rows = [(row["id"], row["vector"]) for row in exported(calico, name)]
        assert rows == list(zip(wanted, matrix.tolist(), strict=True))
    np.savez(tmp_path / "f.npz", vectors=matrix, ids=np.array(["a", "b"], object))
    np.savez(tmp_path / "g.npz", vectors=matrix, ids=[1])
    for name, cause in [("f.npz", "Python objects"), ("g.npz", "it has 1 rows")]:
        assert cause in calico("import", "db", "c", name, status=1).stderr


@pytest.mark.parametrize("libver", ["earliest", "latest"])
@pytest.mark.parametrize("most", [(400, 20), (400, 8), (None, 20), (400, None), (None, None)])
def test_hdf5_that_may_grow_is_right_or_refused(calico, tmp_path, libver, most):
    rows = np.arange(2100, dtype="f4").reshape(300, 7)
    with h5py.File(tmp_path / "f.h5", "w", libver=libver) as file:
        file.create_dataset("train", data=rows, maxshape=most, chunks=(5, 2))
    if (libver, most) == ("latest", (400, 20)):
        assert "maxshape" in calico("import", "db", "c", "f.h5", status=1).stderr
    else:
        calico("import", "db", "c", "f.h5", "--index", "flat")
        assert [row["vector"] for row in exported(calico)] == rows.tolist()


@pytest.mark.parametrize("distance", ["hamming", np.bytes_("jaccard")])
def test_hdf5_for_an_unknown_distance_is_refused(calico, tmp_path, distance):
    with h5py.File(tmp_path / "f.h5", "w") as file:
        file["train"], file.attrs["distance"] = np.eye(2), distance
    assert "--metric" in calico("import", "db", "c", "f.h5", status=1).stderr
    calico("import", "db", "c", "f.h5", "--metric", "l2")


def test_mangled_files_are_imported_whole_or_not_at_all(tmp_path):
    """A seeded fuzzer. CALICO_SCALE=30 makes a long run."""
    chance, matrix = random.Random(1), np.arange(12, dtype="f4").reshape(4, 3)
    frame = pd.DataFrame({"id": range(4), "vector": matrix.tolist(), "text": list("abcé")})
    for format, write in WRITERS.items():
        write(frame, tmp_path / f"f.{format}")
    safetensors.numpy.save_file({"w": matrix}, tmp_path / "f.safetensors")
    with h5py.File(tmp_path / "f.h5", "w") as file:
        file.create_dataset("train", data=matrix, compression="gzip")
    folder = tmp_path / "db"

    def files():
        return {path: path.read_bytes() for path in folder.glob("*")}

    for path in sorted(tmp_path.glob("f.*")):
        original = path.read_bytes()
        for _ in range(20 * int(os.environ.get("CALICO_SCALE", 1))):
            content = bytearray(original)
            for _ in range(chance.randint(1, 4)):
                content[chance.randrange(len(content))] = chance.choice(b'\0\1\x7f\xe9\xff",\n9')
            path.write_bytes(content)
            before, name = files(), chance.choice("ab")
            done = subprocess.run([COMMAND, "import", folder, name, path], capture_output=True)
            assert done.returncode in (0, 1) and b"panicked" not in done.stderr, done.stderr
            assert done.returncode == 0 or files() == before, done.stderr
    with calicodb.open(folder) as db:
        db.check()
