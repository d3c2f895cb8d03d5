"""Words, fusion, highlights, pages, other kinds of vector, expiry and `embed`."""

import datetime
import json
import pickle
import time
import zlib

import calicodb
import numpy as np
import pytest
import scipy.sparse

FILLER = [f"plain filler number {n}" for n in range(40)]


def ids(hits):
    return [hit.id for hit in hits]


def worded(db, texts, language="english", filler=FILLER):
    docs = db.create_collection(f"c{len(db.collections())}", language=language)
    docs.add(range(len(texts) + len(filler)), texts=[*texts, *filler])
    return docs


@pytest.mark.parametrize("filler", [[], FILLER])
@pytest.mark.parametrize("language", [None, "english"])
@pytest.mark.parametrize(
    ("whole", "part", "rival"),
    [
        ("Zorbo\N{TRADE MARK SIGN}", "zorbo", "Zorbo"),
        ("C++", "c", "C# C"),
        ("C#", "c", "C++ C"),
        ("10.0.1.2", "10", "10.0.2.1"),
        ("3.14", "14", "14.3"),
        ("O_NONBLOCK", "nonblock", "nonblock o"),
        ("__all__", "all", "all"),
        ("parseHttpHeader", "header", "parse http header"),
        ("IT", "it", "it"),
        ("café", "cafe", "cafe"),
        ("ёлка", "елка", "елка"),
        ("שָׁלוֹם", "שלום", "שלום"),
    ],
)
def test_a_name_is_found_by_its_parts_and_first_when_whole(
    db, language, filler, whole, part, rival
):
    docs = worded(db, [f"see {rival} today", f"see {whole} today again"], language, filler)
    assert 1 in ids(docs.query(text=part))
    if language or whole != "IT":
        assert ids(docs.query(text=whole))[:2] == [1, 0]


def test_stop_words_and_accents_follow_the_language(db):
    docs = worded(db, ["The Who played", "it is not here", "cafe au lait noir", "café"])
    assert ids(docs.query(text="the who")) == [0]
    assert ids(docs.query(text="is not")) == [1]
    assert ids(docs.query(text="the cafe")) == [2, 3]
    assert ids(worded(db, ["far", "får"], "swedish").query(text="far")) == [0]


@pytest.mark.parametrize("filler", [[], FILLER])
def test_a_filter_tests_the_words_of_a_text(db, filler):
    texts = ["No such file.", "such a file? no", "no such no such FILES", "数据库 C++ code", None]
    docs = worded(db, texts, filler=filler)
    for test, expected in [
        ({"$phrase": "no such file"}, [0, 2]),
        ({"$phrase": "such a file"}, [1]),
        ({"$phrase": "C code"}, []),
        ({"$phrase": "据库 c++"}, [3]),
        ({"$all": "file no"}, [0, 1, 2]),
        ({"$any": ["数据", "a"]}, [1, 3]),
        ({"$any": "数库"}, []),
        ({"$contains": "o such f"}, [0]),
        ({"$all": "file", "$not": {"$phrase": "no such"}}, [1]),
        ({"$all": "?"}, []),
    ]:
        assert ids(docs.rows({"$text": test})) == expected, test


def test_highlights_index_the_text_as_python_does(db):
    text = "🙂 Disks: the café's disk is full, 数据库"
    docs = worded(db, [text])

    def marked(**query):
        [hit] = docs.query(highlight=True, **query)
        assert pickle.loads(pickle.dumps(hit)) == hit
        return [text[start:end] for start, end in hit.highlights]

    assert marked(text="the disk cafe 数据库") == ["Disks", "café", "disk", "数据库"]
    phrase = {"$text": {"$phrase": "disk is full", "$not": {"$phrase": "the moon"}}}
    assert marked(text="full", where=phrase) == ["disk is full"]
    assert docs.query(text="disk")[0].highlights is None


@pytest.mark.parametrize("fusion", ["score", "rrf"])
def test_fusion_scores_every_candidate_by_both_whatever_k_is(db, rng, fusion):
    vectors = rng.normal(size=(3000, 16))
    texts = [f"invoice w{rng.integers(30)}" for _ in vectors]
    docs = db.create_collection("c", 16, "cosine")
    docs.add(range(3000), vectors, texts=texts)
    [best] = docs.query(vectors[2070], 1, text="invoice", fusion=fusion)
    assert best.id == 2070 and best.score > 0.7
    for vector in rng.normal(size=(20, 16)):
        hits = docs.query(vector, 100, text="w3 w4", ef=64, fusion=fusion)
        for k in (1, 5, 30):
            assert docs.query(vector, k, text="w3 w4", ef=64, fusion=fusion) == hits[:k]


@pytest.mark.parametrize("metric", ["cosine", "l2", "ip"])
def test_a_fused_score_means_the_same_for_every_query(db, metric):
    docs = db.create_collection("c", 3, metric)
    docs.add([1, 2], [[1, 0, 0], [0, 1, 0]], texts=["disk full", "full moon"])
    assert docs.query([1, 0, 0], text="disk full")[0].score > 0.6
    assert 0 < docs.query([0, 0, 1], text="full english breakfast")[0].score < 0.1


def test_rows_are_ordered_and_counted_by_a_field(db):
    docs = db.create_collection("c", 1)
    dates = ["2024-03-01T23:00-05:00", "2024-03-02 01:00", None, "2023-01-01"] * 30
    metadata = [{"date": date, "tags": ["a", n % 3, n < 5]} for n, date in enumerate(dates)]
    docs.add(range(120), np.ones((120, 1)), metadata)
    assert ids(docs.rows(None, 3, 29, order_by="-date")) == [116, 1, 5]
    assert ids(docs.rows({"date": {"$lt": "2024-03-02"}}, 2, order_by="-date")) == [3, 7]
    assert ids(docs.rows(None, 2, 89, order_by="date")) == [116, 2]
    assert docs.rows(limit=1, vectors=False)[0].vector is None
    assert docs.facets("date", limit=1) == {"2023-01-01": 30}
    assert docs.facets("tags", {"$id": {"$lt": 3}}) == {"a": 3, True: 4, 0: 1, 2: 1}


@pytest.fixture
def mixed(db):
    vectors = {"terms": {"sparse": True}, "tokens": {"dim": 2, "multi": True}}
    docs = db.create_collection("mixed", 2, vectors=vectors)
    given = {
        None: [[0, 0], [1, 0], [2, 0]],
        "terms": [{7: 0.5, 2**32 - 1: 2}, None, {np.int64(7): np.float32(3)}],
        "tokens": [[[1, 0], [0, 1]], np.array([[3, 3]]), None],
    }
    docs.add([0, 1, 2], given, [{"n": 0}, None, None], ttl=datetime.timedelta(days=1))
    return docs


def test_sparse_vectors_and_multi_vectors_are_searched_and_returned(mixed):
    hits = mixed.query({7: 1, 2**32 - 1: 0.5, 9: 4}, using="terms")
    assert [(hit.id, hit.score) for hit in hits] == [(2, 3), (0, 1.5)]
    assert mixed.query(scipy.sparse.csr_array([[0] * 7 + [2]]), using="terms")[0].score == 6
    matrix = [[1, 0], [0, 2]]
    assert [(hit.id, hit.score) for hit in mixed.query({"tokens": matrix})] == [(1, 9), (0, 3)]
    assert ids(mixed.query([2, 0], rerank={"tokens": matrix})) == [1, 0, 2]
    assert ids(mixed.query([2, 0], 1, rerank={"tokens": matrix}, candidates=1)) == [2]
    plan = mixed.explain({None: [0, 0], "terms": {7: 1}}, rerank={"tokens": matrix})["plan"]
    assert plan["collectors"] == ["fusion", "rerank", "top"]
    row = json.loads(json.dumps(mixed.get(0).to_dict()))
    assert row["vectors"] == {"terms": {"7": 0.5, "4294967295": 2}, "tokens": [[1, 0], [0, 1]]}
    assert row["expires"] == pytest.approx(time.time() + 86_400, abs=600)
    mixed.update([0, 1], vectors={"terms": scipy.sparse.csr_array([[0, 1], [5, 0]])})
    assert [row.vectors["terms"] for row in mixed] == [{1: 1}, {0: 5}, {7: 3}]


def test_frames_carry_every_kind_of_vector_and_the_expiry(db, mixed):
    for name, convert in [("arrow", lambda it: it), ("pandas", lambda it: it.read_pandas())]:
        copy = db.create_collection(name, **mixed.settings)
        copy.add_frame(convert(mixed.to_arrow()))
        assert list(copy) == list(mixed)
    assert mixed.to_arrow({"n": 0}).read_all()["id"].to_pylist() == [0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda it: it.add([5], {"terms": [{-1: 1}]}), "from 0 to 4294967295"),
        (lambda it: it.add([5], {"terms": [{1: float("nan")}]}), "NaN at index 1"),
        (lambda it: it.add([5], {"terms": [dict.fromkeys(range(70_000), 1)]}), "limit of 65536"),
        (lambda it: it.add([5], {"tokens": [np.ones((5000, 2))]}), "limit of 4096"),
        (lambda it: it.add([5], {"tokens": [np.ones((2, 3))]}), "3 dimensions"),
        (lambda it: it.add([5], ttl=0), "ttl must be above 0"),
        (lambda it: it.add([5], ttl=float("nan")), "ttl must be above 0"),
        (lambda it: it.query({"terms": dict.fromkeys(range(5000), 1)}), "limit is 4096"),
        (lambda it: it.query({"tokens": np.ones((2000, 2))}), "limit of 1024"),
        (lambda it: it.query([0, 0], offset=10_001), "limit for offset"),
        (lambda it: it.query([0, 0], 2000, group_by="n"), "limit for k and offset"),
        (lambda it: it.query([0, 0], group_by="n", per_group=0), "per_group must be"),
        (lambda it: it.query([0, 0], per_group=2), "needs group_by"),
        (lambda it: it.query([0, 0], fusion="sum"), "score, rrf"),
        (lambda it: it.search([0, 0], using="tokens"), "not dense"),
        (lambda it: it.rows(order_by="n", offset=10**9), "limit for offset"),
        (lambda it: it.rows(order_by="-"), "order_by names a field"),
        (lambda it: it.facets("n", limit=10**6), "limit for facets"),
        (lambda it: it.count({"$text": {"$phrase": "a " * 5000}}), "limit is 4096"),
        (lambda it: it.count({"$text": "a"}), "takes tests"),
        (lambda it: it.add_vector("more", 2, multi=True, index="hnsw"), "only dim and metric"),
    ],
)
def test_input_past_a_limit_is_refused(mixed, call, message):
    with pytest.raises(ValueError, match=message):
        call(mixed)
    assert len(mixed) == 3


def test_an_expired_row_is_not_seen_even_without_a_writer(tmp_path):
    with calicodb.open(tmp_path) as db:
        docs = db.create_collection("c", 1)
        docs.add(range(100), np.ones((100, 1)), [{"n": 1}] * 100, ["word"] * 100, ttl=3600)
        docs.update(range(2, 100), ttl=0.3)
    time.sleep(0.4)
    with calicodb.open(tmp_path, read_only=True) as db:
        docs = db.collection("c")
        assert (len(docs), docs.facets("n"), docs.get(5), docs.count({"n": 1})) == (
            2,
            {1: 2},
            None,
            2,
        )
        for found in (docs.rows(), docs.query([1], text="word"), docs.rows(order_by="n")):
            assert ids(found) == [0, 1]
        assert docs.search([1])[0].tolist() == [0, 1] and docs.rows(offset=2) == []


def test_a_batch_deletes_by_a_filter_in_its_order(db):
    docs, old = db.create_collection("c"), {"source": "a"}
    docs.add([1, 2, 3, 4], metadata=[old, old, old, {"source": "b"}])
    with db.batch() as batch:
        batch.add(docs, [3, 5], metadata=[{"source": "b"}, old])
        batch.delete(docs, where=old)
        batch.add(docs, [2, 6], metadata=[old, old])
        docs.add([7], metadata=[old])
    assert ids(docs.rows(old)) == [2, 6] and ids(docs.rows({"source": "b"})) == [3, 4]
    assert docs.update(where=old, metadata={"source": None, "seen": True}) == 2
    assert docs.get(6).metadata == {"seen": True}
    with pytest.raises(ValueError, match="empty"), db.batch() as batch:
        batch.delete(docs, where={})


def embed(texts):
    return [np.random.default_rng(zlib.crc32(text.encode())).normal(size=8) for text in texts]


def test_a_handle_embeds_the_texts_of_rows_and_queries(db):
    import pandas as pd

    docs = db.create_collection("c", metric="cosine", embed=embed)
    docs.add([1, 2, 3], [None, np.ones(8), None], texts=["one", "two", None])
    docs.add_frame(pd.DataFrame({"id": [4], "text": ["four"]}))
    with db.batch() as batch:
        batch.add(docs, [5], texts=["five"])
    with db.transaction() as change:
        change.collection("c", embed=embed).update([1], texts=["uno"])
    made = [row.vector for row in docs.get_many([1, 4, 5])]
    np.testing.assert_allclose(made, embed(["uno", "four", "five"]), rtol=1e-6)
    assert docs.get(2).vector.tolist() == [1] * 8 and docs.get(3).vector is None
    hits = docs.query(text="four")
    assert len(hits) == 4 and hits[0].id == 4 and hits[0].distance == pytest.approx(0, abs=1e-6)
    assert ids(db.collection("c").query(text="four")) == [4]

    for bad, error in [(lambda _: 1 / 0, ZeroDivisionError), (lambda _: [[1, 2]], ValueError)]:
        with pytest.raises(error):
            db.collection("c", embed=bad).add([9], texts=["nine"])
    assert 9 not in docs
