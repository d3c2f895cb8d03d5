"""LangChain and LlamaIndex."""

import pickle
import zlib

import calicodb.langchain
import calicodb.llama_index
import numpy as np
import pytest
from langchain_core.documents import Document as ChainDocument
from langchain_core.embeddings import Embeddings
from langchain_core.indexing import InMemoryRecordManager
from langchain_core.indexing import index as index_documents
from langchain_tests.integration_tests import VectorStoreIntegrationTests
from llama_index.core import Document, StorageContext, VectorStoreIndex, load_index_from_storage
from llama_index.core.embeddings import MockEmbedding
from llama_index.core.retrievers import VectorIndexRetriever
from llama_index.core.schema import (
    ImageNode,
    IndexNode,
    NodeRelationship,
    RelatedNodeInfo,
    TextNode,
)
from llama_index.core.vector_stores import (
    MetadataFilter,
    MetadataFilters,
    SimpleVectorStore,
    VectorStoreQuery,
)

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


@pytest.fixture
def chain():
    ids = [str(n) for n in range(4)]
    store = calicodb.langchain.CalicoVectorStore.from_texts(TEXTS, Words(), METADATA, ids=ids)
    yield store
    store.close()


def nodes_with(metadata):
    """Node n has the id "n", and comes from the document "dn"."""
    return [
        TextNode(
            id_=str(n),
            text=TEXTS[n % 4],
            embedding=embed(TEXTS[n % 4]),
            metadata=fields,
            relationships={NodeRelationship.SOURCE: RelatedNodeInfo(node_id=f"d{n}")},
        )
        for n, fields in enumerate(metadata)
    ]


@pytest.fixture
def llama():
    store = calicodb.llama_index.CalicoVectorStore()
    store.add(nodes_with(METADATA))
    yield store
    store.close()


def only(key, operator, value=None, condition="and"):
    test = MetadataFilter(key=key, operator=operator, value=value)
    return MetadataFilters(filters=[test], condition=condition)


def found(store, keywords=None, **fields):
    query = VectorStoreQuery(embed("red"), 99, **fields)
    return sorted(store.query(query, **keywords or {}).ids)


SEARCHES = {
    "similarity_search": "red apple",
    "similarity_search_with_score": "red apple",
    "similarity_search_with_relevance_scores": "red apple",
    "max_marginal_relevance_search": "red apple",
    "similarity_search_by_vector": embed("red apple"),
    "similarity_search_with_score_by_vector": embed("red apple"),
    "max_marginal_relevance_search_by_vector": embed("red apple"),
}


@pytest.mark.parametrize("method", SEARCHES)
async def test_each_langchain_search_honours_or_refuses_its_arguments(chain, method):
    async def ids(**keywords):
        results = getattr(chain, method)(SEARCHES[method], **keywords)
        assert await getattr(chain, "a" + method)(SEARCHES[method], **keywords) == results
        return sorted((it[0] if isinstance(it, tuple) else it).id for it in results)

    assert await ids(score_threshold=0.7) == ["0", "1"]
    assert await ids(filter={"n": 2}) == ["2"]
    assert await ids(k=2, lambda_mult=0.1) == ["0", "2"]
    assert await ids(k=2, lambda_mult=0.1, fetch_k=2) == ["0", "1"]
    for keyword in ("where", "namespace", "filters"):
        with pytest.raises(TypeError, match=keyword):
            await ids(**{keyword: {"n": 2}})
    if "by_vector" in method:
        with pytest.raises(ValueError, match="weight"):
            await ids(weight=0.5)


def test_langchain_scores_a_search_by_vector(chain):
    vector = embed("red apple")
    distances = chain.similarity_search_with_score_by_vector(embedding=vector, k=3)
    assert distances == chain.similarity_search_with_score("red apple", 3)
    # mem0 asks for this one first, and takes higher for better.
    scores = chain.similarity_search_by_vector_with_relevance_scores(embedding=vector, k=3)
    assert [score for _, score in scores] == pytest.approx([1, (2 / 3) ** 0.5, 0.5])


async def test_langchain_changes_nothing_when_it_refuses_an_argument(chain):
    for call in (
        lambda: chain.delete(["0"], namespace="other"),
        lambda: chain.add_texts(["more"], namespace="other"),
        lambda: chain.add_documents([ChainDocument("more")], namespace="other"),
        lambda: chain.add_texts("more"),
        lambda: chain.as_retriever(filter={"n": 1}),
    ):
        with pytest.raises(TypeError):
            call()
    with pytest.raises(TypeError, match="namespace"):
        await chain.adelete(["0"], namespace="other")
    assert len(chain.collection) == 4
    chain.delete(["0", "2"], filter={"tags": "red"})
    assert [row.id for row in chain.collection] == ["1", "2", "3"]


def test_langchain_documents_keep_their_ids_or_get_new_ones(chain):
    documents = [ChainDocument(text, id=id) for text, id in [("a", ""), ("b", ""), ("c", "mine")]]
    ids = chain.add_documents(documents, ids=None) + chain.add_texts(["d", "e"], ids=["", None])
    assert ids[2] == "mine" and "" not in ids
    assert [document.page_content for document in chain.get_by_ids(ids)] == list("abcde")


def test_langchain_indexes_in_batches(chain):
    records = InMemoryRecordManager("docs")
    documents = [ChainDocument(text) for text in "abc"]
    assert (
        index_documents(documents, records, chain, batch_size=2, key_encoder="sha256")["num_added"]
        == 3
    )
    assert len(chain.collection) == 7


@pytest.mark.parametrize("framework", ["langchain", "llama_index"])
def test_a_collection_must_agree_with_the_settings_that_are_given(db, framework):
    def open_store(**settings):
        model = [Words()] if framework == "langchain" else []
        return getattr(calicodb, framework).CalicoVectorStore(db, *model, **settings)

    early = open_store(metric="ip")
    db.create_collection("docs", 64, "l2", id_type="str", language="english")
    open_store()
    open_store(metric="l2", language="en")
    for setting, value in [("metric", "cosine"), ("language", "french")]:
        with pytest.raises(calicodb.ExistsError, match=setting):
            open_store(**{setting: value})
    with pytest.raises(calicodb.ExistsError, match="metric"):
        early.get_by_ids(["a"]) if framework == "langchain" else early.get_nodes()
    with pytest.raises(TypeError, match="read_only"):
        open_store(read_only=True)


async def test_llama_index_honours_or_refuses_each_argument(llama):
    assert (
        found(llama, {"where": {"n": 1}}) == found(llama, {"filter": only("n", "==", 1)}) == ["1"]
    )
    assert found(llama, {"filter": {"n": {"$lt": 3}}}, filters=only("n", ">", 1)) == ["2"]
    assert found(llama, doc_ids=[]) == found(llama, node_ids=[]) == []
    assert found(llama, doc_ids=["d1", "d2"], node_ids=["2", "3"]) == ["2"]
    many = range(2, 12_000)
    assert found(llama, node_ids=[str(n) for n in many]) == ["2", "3"]
    assert found(llama, doc_ids=[f"d{n}" for n in reversed(many)]) == ["2", "3"]
    for call in (
        lambda: found(llama, {"namespace": "other"}),
        lambda: found(llama, embedding_field="other"),
        lambda: found(llama, output_fields=["n"]),
        lambda: llama.add(nodes_with([{}] * 9), namespace="other"),
        lambda: llama.delete("d0", namespace="other"),
        lambda: llama.delete_nodes(["0"], namespace="other"),
    ):
        with pytest.raises(TypeError):
            call()
    with pytest.raises(TypeError, match="namespace"):
        await llama.adelete_nodes(["0"], namespace="other")
    for call in (
        llama.delete_nodes,
        lambda: llama.delete_nodes(filters=only("$id", "!=", "x")),
        lambda: found(llama, mode="hybrid"),
    ):
        with pytest.raises(ValueError):
            call()
    llama.delete_nodes([], only("n", ">=", 0))
    assert len(llama.get_nodes()) == 4
    llama.delete_nodes(["0", "2"], only("n", ">", 0))
    assert found(llama) == ["0", "1", "3"]


EMPTY_OR_NOT = [None, "", [], {}, {"a": 1}, [""], [None], [[]], 0, False, "a", ["a"]]
WORDS = [None, "", "red", "bored", [], ["red"], ["bored"], ["red", "pie"], "red pie"]


@pytest.mark.parametrize("condition", ["and", "not"])
@pytest.mark.parametrize(
    ("values", "operator", "operand"),
    [
        (EMPTY_OR_NOT, "is_empty", None),
        (WORDS, "contains", "red"),
        (WORDS, "any", ["pie", "bored"]),
        (WORDS, "any", []),
        (WORDS, "all", ["red", "pie"]),
        *(([None, 0, 1, 1.5, 2], how, 1) for how in ("==", "!=", ">", ">=", "<", "<=")),
        *(([None, "a", "b", "c"], how, ["a", "b"]) for how in ("in", "nin")),
    ],
)
def test_llama_index_filters_agree_with_its_default_store(db, values, operator, operand, condition):
    filters, outcomes = only("v", operator, operand, condition), []
    for store in (SimpleVectorStore(), calicodb.llama_index.CalicoVectorStore(db)):
        store.add(nodes_with([{}, *({"v": value} for value in values)]))
        passing = found(store, filters=filters)
        store.delete_nodes(filters=filters)
        outcomes.append((passing, found(store)))
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize("kind", [IndexNode, ImageNode])
async def test_an_index_with_other_nodes_finds_its_text_nodes_too(tmp_path, db, kind):
    def ids(retriever):
        return sorted(hit.node_id for hit in retriever.retrieve("red"))

    store, model = calicodb.llama_index.CalicoVectorStore(db), LlamaWords(64)
    other = kind(id_="other", text="red", **({"index_id": "x"} if kind is IndexNode else {}))
    nodes, everything = [*nodes_with(METADATA), other], ["0", "1", "2", "3", "other"]
    default = VectorStoreIndex(nodes, embed_model=model)
    assert ids(default.as_retriever(similarity_top_k=9)) == everything

    context = StorageContext.from_defaults(vector_store=store)
    index = VectorStoreIndex(nodes, storage_context=context, embed_model=model)
    assert ids(index.as_retriever(similarity_top_k=9)) == everything
    assert len(await index.as_retriever(similarity_top_k=9).aretrieve("red")) == 5
    for chosen in (["other"], []):
        assert ids(VectorIndexRetriever(index, similarity_top_k=9, node_ids=chosen)) == chosen

    context.persist(tmp_path / "index")
    context = StorageContext.from_defaults(persist_dir=tmp_path / "index", vector_store=store)
    index = load_index_from_storage(context, embed_model=model)
    index.delete_nodes(["other"])
    assert ids(index.as_retriever(similarity_top_k=9)) == everything[:4]


def test_an_index_that_lists_all_its_nodes_finds_only_those(llama):
    context = StorageContext.from_defaults(vector_store=llama)
    nodes = [TextNode(id_="mine", text="red")]
    index = VectorStoreIndex(
        nodes, storage_context=context, embed_model=LlamaWords(64), store_nodes_override=True
    )
    assert [hit.node_id for hit in index.as_retriever().retrieve("red")] == ["mine"]


def test_a_llama_index_store_is_saved_or_refuses(tmp_path, llama):
    kind = calicodb.llama_index.CalicoVectorStore
    with pytest.raises(ValueError, match="temporary"):
        StorageContext.from_defaults(vector_store=llama).persist(tmp_path / "index")
    with calicodb.open() as handed_in, pytest.raises(ValueError, match="temporary"):
        kind(handed_in).persist()
    assert found(kind.from_dict(llama.to_dict())) == found(llama)

    store = kind(tmp_path / "db", "notes", metric="l2", memory="16MiB")
    store.add(nodes_with(METADATA))
    saved, pickled = store.to_json(), pickle.dumps(store)
    assert len(found(store)) == 4
    store.close()
    for load in (lambda: kind.from_json(saved), lambda: pickle.loads(pickled)):
        copy = load()
        assert len(found(copy)) == 4
        copy.close()
    (tmp_path / "db").rename(tmp_path / "away")
    with pytest.raises(calicodb.NotFoundError):
        kind.from_json(saved)


def test_llama_index_nodes_without_ids_get_new_ones_and_clear_keeps_the_metric(db):
    db.create_collection("docs", 2, "l2", id_type="str")
    store = calicodb.llama_index.CalicoVectorStore(db)
    store.clear()
    ids = store.add([TextNode(id_="", text=text, embedding=[1, 0]) for text in "ab"])
    assert [(node.node_id, node.text) for node in store.get_nodes(ids)] == [
        (ids[0], "a"),
        (ids[1], "b"),
    ]
    assert db.collection("docs").metric == "l2"


@pytest.mark.parametrize(
    "settings",
    [
        {"vectors": {"text": {"dim": 64, "metric": "cosine"}}},
        {"dim": 64, "metric": "cosine", "vectors": {"image": {"dim": 2}}, "partition_by": "n"},
    ],
)
def test_the_stores_use_a_collections_default_vector(db, settings):
    before = db.create_collection("docs", id_type="str", **settings).settings
    chain = calicodb.langchain.CalicoVectorStore(db, Words(), metric="cosine")
    chain.add_texts(TEXTS, METADATA, ids=list("abcd"))
    chain.collection.add(["bare"], texts=["kiln"])
    assert [it.id for it in chain.similarity_search("red apple", 2)] == ["a", "b"]
    scored = chain.similarity_search_with_score("kiln", 1, weight=0.9)
    assert [(it.id, distance) for it, distance in scored] == [("bare", np.inf)]
    with pytest.raises(calicodb.ExistsError, match="metric"):
        calicodb.langchain.CalicoVectorStore(db, Words(), metric="l2")

    llama = calicodb.llama_index.CalicoVectorStore(db)
    assert llama.query(VectorStoreQuery(embed("green pear"))).ids == ["c"]
    llama.clear()
    llama.add([TextNode(id_="e", text="pear", embedding=embed("pear"))])
    assert llama.query(VectorStoreQuery(embed("green pear"), 5)).ids == ["e"]
    assert db.collection("docs").settings == before


@pytest.mark.parametrize("vectors", [None, {"a": {"dim": 64}, "b": {"dim": 64}}])
def test_the_stores_refuse_a_collection_without_a_default_vector(db, vectors):
    db.create_collection("docs", id_type="str", vectors=vectors)
    with pytest.raises(ValueError, match="needs an unnamed vector or just one"):
        calicodb.langchain.CalicoVectorStore(db, Words())
    with pytest.raises(ValueError, match="needs an unnamed vector or just one"):
        calicodb.llama_index.CalicoVectorStore(db)
