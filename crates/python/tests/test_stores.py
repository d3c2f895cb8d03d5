"""Haystack's document store, LangGraph's store and LangChain's byte store."""

import dataclasses
import random
import time
import zlib

import calicodb.haystack
import numpy as np
import pytest
from calicodb.langchain import CalicoByteStore
from calicodb.langgraph import CalicoStore
from haystack import Document, Pipeline
from haystack.dataclasses import ByteStream, SparseEmbedding
from haystack.document_stores.errors import DuplicateDocumentError
from haystack.testing import document_store as suite
from langchain_tests.integration_tests import BaseStoreAsyncTests, BaseStoreSyncTests
from langgraph.store.memory import InMemoryStore


class TestHaystack(suite.DocumentStoreBaseExtendedTests, suite.CountDocumentsByFilterTest):
    @pytest.fixture
    def document_store(self):
        return calicodb.haystack.CalicoDocumentStore()

    @staticmethod
    def assert_documents_are_equal(received, expected):
        def rounded(document):
            embedding = document.embedding and np.float32(document.embedding).tolist()
            return dataclasses.replace(document, embedding=embedding)

        assert received == sorted(map(rounded, expected), key=lambda document: document.id)

    def test_write_documents(self, document_store):
        document = Document(blob=ByteStream(b"\n\xff" * 10**6, {"a": 1}, "image/png"))
        assert document_store.write_documents([document]) == 1
        with pytest.raises(DuplicateDocumentError):
            document_store.write_documents([Document(content="new"), document])
        assert document_store.filter_documents() == [document]


def test_haystack_retrievers_work_in_a_pipeline_that_was_saved(tmp_path):
    module = calicodb.haystack
    store = module.CalicoDocumentStore(tmp_path, language="english")
    texts = ["The disks are full", "A full moon", "No room is left"]
    store.write_documents(
        [
            Document(
                id=str(n),
                content=text,
                meta={"n": n},
                embedding=[1, n],
                sparse_embedding=SparseEmbedding([n], [1.0]),
            )
            for n, text in enumerate(texts)
        ]
    )
    pipeline, few = Pipeline(), {"field": "meta.n", "operator": "<", "value": 2}
    pipeline.add_component("meaning", module.CalicoEmbeddingRetriever(store, filters=few))
    pipeline.add_component("words", module.CalicoBM25Retriever(store))
    pipeline.add_component("sparse", module.CalicoSparseEmbeddingRetriever(store))
    pipeline.add_component("both", module.CalicoHybridRetriever(store, top_k=1, fusion="rrf"))
    asked = {
        "meaning": {"query_embedding": [0.0, 1.0]},
        "words": {"query": "disk"},
        "sparse": {"query_sparse_embedding": SparseEmbedding([2], [0.5])},
        "both": {"query": "moon", "query_embedding": [1.0, 1.2]},
    }
    for one in (pipeline, Pipeline.loads(pipeline.dumps(), allowed_modules=["calicodb"])):
        found = {name: [it.id for it in out["documents"]] for name, out in one.run(asked).items()}
        assert found == {"meaning": ["1", "0"], "words": ["0"], "sparse": ["2"], "both": ["1"]}


class Bytes:
    @pytest.fixture
    def kv_store(self):
        return CalicoByteStore()

    @pytest.fixture
    def three_values(self):
        return b"one", b"", b"\xff"


class TestByteStore(Bytes, BaseStoreSyncTests):
    pass


class TestByteStoreAsync(Bytes, BaseStoreAsyncTests):
    pass


def embed(texts):
    rngs = (np.random.default_rng(zlib.crc32(text.encode())) for text in texts)
    return [rng.normal(size=6).tolist() for rng in rngs]


def test_langgraph_gets_what_its_own_store_gives(tmp_path):
    index = {"dims": 6, "embed": embed, "fields": ["text", "notes[*]"]}
    own, model = CalicoStore(tmp_path, index=index), InMemoryStore(index=index)
    rng = random.Random(0)
    spaces = [("a",), ("a", "b"), ("ab", "b"), ("2024-03-01", "b", "c")]
    filters = [None, {"n": 1}, {"n": {"$gte": 2, "$ne": 3}}, {"tags": [1]}, {"tags": 1}]
    filters += [{"in": {"x.y": True}}, {"none": None}]

    def parts(items):
        return [(it.namespace, it.key, it.value) for it in items]

    for step in range(400):
        space, key = rng.choice(spaces), rng.choice("kl.") + str(rng.randrange(8))
        value = {"n": rng.randrange(5), "text": f"t{step}", "notes": [f"a{step}", f"b{step}"]}
        value |= {"tags": [rng.randrange(3)], "in": {"x.y": rng.random() < 0.5}}
        prefix, asked = space[: rng.randrange(3)], {"filter": rng.choice(filters)}
        for store in (own, model):
            store.delete(space, key) if step % 4 == 0 else store.put(space, key, value)
        got = [[it.get(space, key)] if step % 4 else [] for it in (own, model)]
        assert parts(got[0]) == parts(got[1])
        found, expected = (it.search(prefix, limit=500, **asked) for it in (own, model))
        assert sorted(map(repr, parts(found))) == sorted(map(repr, parts(expected)))
        found, expected = (it.search(prefix, query="q", offset=1, **asked) for it in (own, model))
        assert parts(found) == parts(expected)
        assert [it.score for it in found] == pytest.approx([it.score for it in expected], abs=1e-5)
    for asked in ({}, {"prefix": ("*", "b")}, {"suffix": ("b",), "max_depth": 1, "offset": 1}):
        assert own.list_namespaces(**asked) == model.list_namespaces(**asked)


async def test_langgraph_items_expire_unless_they_are_read():
    store = CalicoStore(index={"dims": 6, "embed": embed})
    await store.aput(("a",), "short", {"n": 1}, ttl=0.001)
    await store.aput(("a",), "long", {"n": 2}, index=False, ttl=60)
    time.sleep(0.1)
    before = store._items.get("a..long").expires
    assert [(it.key, it.score) for it in await store.asearch(("a",), query="q")] == [("long", None)]
    assert store._items.get("a..long").expires > before
