import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import calicodb
import numpy as np
import pytest

ROOT = Path(__file__).parents[3]


@pytest.mark.parametrize("index", ["hnsw", "ivf", "flat"])
@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_distances_are_exact_and_settings_survive(tmp_path, rng, index, metric):
    rows, query = rng.normal(size=(500, 20)), rng.normal(size=20)
    with calicodb.open(tmp_path) as db:
        db.create_collection("c", dim=20, metric=metric, index=index, m=8).add(range(500), rows)
    with calicodb.open(tmp_path, read_only=True) as db:
        ids, distances = db.collection("c").search(query, k=5)
        assert db.collection("c").settings.items() >= {"index": index, "m": 8}.items()
    exact = {
        "l2": ((rows - query) ** 2).sum(1),
        "cosine": 1 - rows @ query / np.linalg.norm(rows, axis=1) / np.linalg.norm(query),
        "ip": 1 - rows @ query,
    }[metric]
    assert ids.tolist() == np.argsort(exact)[:5].tolist()
    np.testing.assert_allclose(distances, exact[ids], rtol=1e-5)


@pytest.mark.parametrize(
    ("id_type", "ids", "pad"), [("int", [2**63 - 1, 0], -1), ("str", ["é", ""], None)]
)
def test_one_query_is_short_and_a_matrix_is_padded(db, id_type, ids, pad):
    docs = db.create_collection("c", dim=1, id_type=id_type)
    assert docs.search([0], k=3)[0].shape == (0,)
    docs.add(ids, [[1], [2]], metadata=[{"n": np.int8(1), "tags": ("a",)}, None])
    assert docs.search([0], k=3)[0].tolist() == ids
    found, distances = docs.search([[0]], k=3, where={"tags": "a"})
    assert (found.tolist(), distances.tolist()) == ([[ids[0], pad, pad]], [[1, np.inf, np.inf]])
    assert docs.search(np.zeros((0, 1)), k=3)[0].shape == (0, 3)
    assert docs.get(ids[0]).metadata == {"n": 1, "tags": ["a"]}
    assert sorted(row.id for row in docs) == sorted(ids)
    assert (docs.delete(ids[0]), docs.get(ids[0]), ids[1] in docs, len(docs)) == (1, None, True, 1)


def test_every_array_layout_gives_the_same_result(db, rng, tmp_path):
    rows = rng.integers(0, 200, (50, 6)).astype(np.float32)
    np.save(tmp_path / "rows.npy", rows)
    layouts = [
        rows,
        np.asfortranarray(rows),
        np.repeat(rows, 2, axis=1)[:, ::2],
        rows[::-1].copy()[::-1],
        np.frombuffer(b"." + rows.tobytes(), np.float32, offset=1).reshape(rows.shape),
        np.load(tmp_path / "rows.npy", mmap_mode="r"),
        rows.tolist(),
        *(rows.astype(kind) for kind in (">f4", np.float64, np.float16, np.uint8)),
    ]
    results = []
    for number, layout in enumerate(layouts):
        docs = db.create_collection(str(number), dim=6)
        docs.add(np.arange(50, dtype=">i2"), layout)
        results.append([part.tolist() for part in docs.search(layout, k=3)])
    assert all(result == results[0] for result in results)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
def test_a_bad_row_is_named_and_nothing_is_stored(db, value):
    docs, rows = db.create_collection("c", dim=2), np.ones((100, 2))
    rows[70, 1] = value
    with pytest.raises(ValueError, match="row 70 "):
        docs.add(range(100), rows)
    with pytest.raises(ValueError, match="query 70 "):
        docs.search(rows)
    assert len(docs) == 0


def test_bad_arguments_raise_value_error_or_type_error(db):
    docs, table, loop = db.create_collection("c", dim=2), db.table("t"), {}
    loop["a"] = loop
    for call in [
        lambda: docs.add([-1], [[0, 0]]),
        lambda: docs.add([2**64], [[0, 0]]),
        lambda: docs.add(np.array([2**63], np.uint64), [[0, 0]]),
        lambda: docs.add([1, 2], [[0, 0]]),
        lambda: docs.add([1], [[0, 0, 0]]),
        lambda: docs.add([1], [[0, 0]], [{}, {}]),
        lambda: docs.add([1], [[0, 0]], [{"a": float("inf")}]),
        lambda: docs.add([1], [[0, 0]], [loop]),
        lambda: docs.search([0, 0], k=-1),
        lambda: docs.search([[0, 0]], k=10**9),
        lambda: docs.search([0, 0], where={"a": {"$like": 1}}),
        lambda: db.create_collection("d", dim=2, metric="manhattan"),
        lambda: table.__setitem__(b"k" * 1025, b""),
        lambda: calicodb.open("unused", memory="lots"),
    ]:
        with pytest.raises(ValueError):
            call()
    for call in [
        lambda: docs.add([1.5], [[0, 0]]),
        lambda: docs.add(["a"], [[0, 0]]),
        lambda: docs.add([1], [["a", "b"]]),
        lambda: docs.add([1], [[0, 0]], [{1: 2}]),
        lambda: docs.add([1], [[0, 0]], [{"a": object()}]),
        lambda: docs.search([0, 0], k=1.5),
        lambda: table[1],
    ]:
        with pytest.raises(TypeError):
            call()


def test_a_table_is_an_ordered_map(db):
    table = db.table("t")
    table[b"b"], table[bytearray(b"a")], table[b"ab"], table[b"c"] = (
        b"2",
        memoryview(b"1"),
        b"",
        b"",
    )
    del table[b"c"]
    assert (table[b"a"], table.get(b"c"), table.get(b"c", 0), b"b" in table) == (
        b"1",
        None,
        0,
        True,
    )
    assert table.get_many([b"b", b"c"]) == [b"2", None]
    assert list(table.range(b"a", b"b", reverse=True)) == [(b"ab", b""), (b"a", b"1")]
    assert (list(table), list(table.prefix(b"b"))) == ([b"a", b"ab", b"b"], [(b"b", b"2")])
    with pytest.raises(KeyError):
        del table[b"c"]


def test_a_batch_is_whole_or_absent(db):
    docs, table = db.create_collection("c", dim=1), db.table("t")
    with db.batch() as batch:
        batch.put(table, b"a", b"1")
        batch.add(docs, [1, 2], [[1], [2]])
        batch.delete(docs, [2])
    with pytest.raises(ZeroDivisionError), db.batch() as batch:
        batch.delete(table, b"a")
        batch.add(docs, [3], [[1 / 0]])
    assert (list(table), [row.id for row in docs]) == ([b"a"], [1])


def test_other_failures_are_calicodb_errors(db, tmp_path):
    table = db.table("t")
    table[b"k"] = b"v"
    db.compact()
    db.backup(tmp_path / "copy")
    with pytest.raises(calicodb.NotFoundError):
        db.collection("none")
    db.close()
    with pytest.raises(calicodb.ClosedError):
        table[b"k"]
    next((tmp_path / "copy").glob("*.pages")).write_bytes(b"?" * 4096)
    with calicodb.open(tmp_path / "copy") as copy, pytest.raises(calicodb.Error, match="page 0 of"):
        copy.check()


def test_threads_share_one_database(db, rng):
    docs, rows = db.create_collection("c", dim=8), rng.normal(size=(4000, 8))

    def work(first):
        docs.add(range(first, first + 100), rows[first : first + 100])
        return docs.search(rows[first], k=1, ef=200)[0][0]

    with ThreadPoolExecutor(8) as threads:
        assert list(threads.map(work, range(0, 4000, 100))) == list(range(0, 4000, 100))
    db.check()


def test_progress_is_reported_to_the_end(db, rng, capsys):
    docs, reports = db.create_collection("c", dim=8), []
    docs.add(range(300), rng.normal(size=(300, 8)), progress=lambda *report: reports.append(report))
    docs.add(range(300), rng.normal(size=(300, 8)), progress=True)
    assert reports[-1] == (300, 300) and "300 of 300" in capsys.readouterr().err


def example(name, *arguments):
    command = [sys.executable, ROOT / "crates/python/examples" / name, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_a_folder_is_searched_page_by_page(tmp_path):
    (folder := tmp_path / "notes" / "ops").mkdir(parents=True)
    (folder / "disk.txt").write_bytes(b"\xef\xbb\xbfThe disk is full.\r\n\r\nNo room is left.")
    for number in range(4):
        (folder.parent / f"{number}.md").write_text(f"A full moon, number {number}")
    (folder / "empty.txt").touch()
    ask = ("search_folder.py", folder.parent, "full disks", "--db", tmp_path / "db")
    first, second = example(*ask), example(*ask, "--page", "2")
    assert "ops/disk.txt#0\n      The [disk] is [full]." in first and "{'.': 4, 'ops': 1}" in first
    assert len(set(re.findall(r"(\S+#\d)", first + second))) == (first + second).count("#") == 6


def test_the_examples_run():
    meaning, words, both = example("semantic_search.py").split("By ")[1:]
    assert " space " in meaning and " space " not in words and "e28" in words
    assert " space " in both and "e28" in both and "old" not in meaning + both
    ratio, recall, _ = map(float, re.findall(r": ([\d.]+)", example("larger_than_memory.py")))
    assert ratio >= 10 and recall >= 0.98


PAGES = ["python.md", "documents.md", "indexes.md", "transactions.md"]
TODAYS = ["README.md", *(f"docs/{page}" for page in [*PAGES, "queries.md", "frameworks.md"])]
RELEASED = [f"tests/released-manual/{page}" for page in ["README.md", *PAGES]]


@pytest.mark.parametrize("page", TODAYS + RELEASED)
def test_the_code_in_the_docs_runs(script, page):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    for _ in range(2):
        assert blocks and script("\n".join(blocks) + "\nprint('done')").endswith("done\n")
