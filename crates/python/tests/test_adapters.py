"""LangChain and LlamaIndex."""

import zlib

import calicodb.langchain
import calicodb.llama_index
import numpy as np
import pytest
from langchain_core.embeddings import Embeddings
from langchain_tests.integration_tests import VectorStoreIntegrationTests
from llama_index.core import Document, StorageContext, VectorStoreIndex
from llama_index.core.embeddings import MockEmbedding
from llama_index.core.vector_stores import MetadataFilter, MetadataFilters, VectorStoreQuery

TEXTS = ["red apple", "red apple pie", "green pear", "red disk"]
METADATA = [{"n": n, "tags": ["a", text[:3]]} for n, text in enumerate(TEXTS)]


def embed(text):
    return np.bincount([zlib.crc32(word.encode()) % 64 for word in text.split()], None, 64).tolist()


class Words(Embeddings):
    def embed_query(self, text):
        return embed(text)

    def embed_documents(self, texts):
        return list(map(embed, texts))


class LlamaWords(MockEmbedding):
    def _get_query_embedding(self, text):
        return embed(text)

    def _get_text_embedding(self, text):
        return embed(text.splitlines()[-1])


class TestLangChainSuite(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, tmp_path):
        store = calicodb.langchain.CalicoVectorStore(tmp_path / "db", self.get_embeddings())
        yield store
        store.close()


async def test_langchain_filters_scores_and_diversity():
    store = calicodb.langchain.CalicoVectorStore.from_texts(TEXTS, Words(), METADATA)

    def numbers(documents):
        return [document.metadata["n"] for document in documents]

    assert numbers(store.similarity_search("red apple", 2, filter={"n": {"$gt": 0}})) == [1, 3]
    assert numbers(store.similarity_search("red pear", 1, weight=1.0)) == [2]
    assert numbers(store.max_marginal_relevance_search("red apple", 2, lambda_mult=0.1)) == [0, 2]
    assert store.similarity_search_with_score("red apple", 1)[0][1] == pytest.approx(0, abs=1e-6)
    retriever = store.as_retriever(
        search_type="similarity_score_threshold", search_kwargs={"score_threshold": 0.7}
    )
    assert numbers(retriever.invoke("red apple")) == [0, 1]
    assert numbers(await retriever.ainvoke("red apple")) == [0, 1]
    store.delete(filter={"tags": "red"})
    assert numbers(store.similarity_search("red")) == [2]


def test_llama_index_through_an_index(tmp_path):
    store, model = calicodb.llama_index.CalicoVectorStore(tmp_path / "db"), LlamaWords(64)
    documents = [
        Document(id_=f"d{n}", text=text, metadata=METADATA[n]) for n, text in enumerate(TEXTS)
    ]
    context = StorageContext.from_defaults(vector_store=store)
    VectorStoreIndex.from_documents(documents, context, embed_model=model)
    store.close()
    store = calicodb.llama_index.CalicoVectorStore(tmp_path / "db")
    index = VectorStoreIndex.from_vector_store(store, model)

    def numbers(query, **settings):
        return [node.metadata["n"] for node in index.as_retriever(**settings).retrieve(query)]

    best = index.as_retriever().retrieve("red apple")[0]
    assert (best.text, best.metadata, best.score) == (TEXTS[0], METADATA[0], pytest.approx(1))
    assert numbers("pie", vector_store_query_mode="text_search") == [1]
    assert numbers("red pear", vector_store_query_mode="hybrid", alpha=0.2)[0] == 2
    diverse = {"vector_store_query_mode": "mmr", "vector_store_kwargs": {"mmr_threshold": 0.1}}
    assert numbers("red apple", **diverse) == [0, 2]
    for tests, condition, expected in [
        ([("n", ">=", 1), ("n", "!=", 3)], "and", [1, 2]),
        ([("n", "in", [0]), ("tags", "contains", "gre")], "or", [0, 2]),
        ([("tags", "all", ["a", "red"])], "not", [2]),
        ([("x", "is_empty", None), ("tags", "text_match", "gr")], "and", [2]),
    ]:
        filters = [MetadataFilter(key=key, operator=how, value=value) for key, how, value in tests]
        filters = MetadataFilters(filters=filters, condition=condition)
        assert sorted(numbers("red", filters=filters, similarity_top_k=9)) == expected
    only = VectorStoreQuery(embed("pear"), node_ids=[best.node_id])
    assert store.query(only).ids == [best.node_id]
    index.delete_ref_doc("d0")
    assert numbers("red apple") == [1, 3] and store.get_nodes([best.node_id]) == []
    store.delete_nodes(filters=MetadataFilters(filters=[MetadataFilter(key="n", value=1)]))
    assert len(store.get_nodes()) == 2
    store.clear()
    assert numbers("red") == []
