"""The same random operations through `qdrant-client`, to the server and to its local mode."""

import contextlib
import os
import pathlib
import random
import re
import uuid

import pytest
from conftest import Served
from langchain_core.documents import Document
from langchain_core.embeddings import DeterministicFakeEmbedding
from langchain_qdrant import QdrantVectorStore
from qdrant_client import QdrantClient, models

SCALE = int(os.environ.get("CALICO_SCALE", "1"))
DIM = 6
COLOURS = ["red", "green", "blue", "Red", "naïve", ""]
WORDS = ["quick", "brown", "fox", "lazy", "dog"]
DENSE = {"cosine": "Cosine", "euclid": "Euclid", "dot": "Dot"}

# The client asks for the version on a thread of its own, which may outlast a short test.
pytestmark = pytest.mark.filterwarnings("ignore:Local mode|Failed to obtain server version")


@pytest.fixture
def client(served):
    with contextlib.closing(QdrantClient(served.url, timeout=120, trust_env=False)) as client:
        yield client


class World(random.Random):
    def fill(self, count):
        wide = [self.getrandbits(64) for _ in range(count // 4)]
        uuids = [str(uuid.UUID(int=self.getrandbits(128))) for _ in range(count // 4)]
        self.ids = [*range(count // 2), *wide, *uuids]

    def some(self, items, most):
        return self.sample(items, self.randint(1, min(most, len(items))))

    def dense(self):
        return [self.gauss(0, 1) for _ in range(DIM)]

    def vector(self, name):
        if name == "sparse":
            indices = sorted(self.some(range(12), 4))
            return models.SparseVector(indices=indices, values=[self.random() for _ in indices])
        return (
            [self.dense() for _ in range(self.randint(1, 3))] if name == "multi" else self.dense()
        )

    def vectors(self):
        return {name: self.vector(name) for name in self.some([*DENSE, "sparse", "multi"], 5)}

    def day(self):
        return f"2024-03-{self.randint(10, 28)}T{self.randint(10, 23)}:00:00Z"

    def payload(self):
        def item():
            return {"colour": self.choice(COLOURS), "n": self.randrange(10)}

        fields = item() | {
            "x": self.random(),
            "flag": self.random() < 0.5,
            "tags": self.sample(COLOURS, self.randrange(3)),
            "title": " ".join(self.some(WORDS, 3)),
            "day": self.day().replace("Z", self.choice(["Z", "", "+09:00", " -0600"])),
            "inner": item(),
            "items": [item() for _ in range(self.randrange(3))],
        }
        return {name: value for name, value in fields.items() if self.random() < 0.8}

    def point(self, id):
        return models.PointStruct(id=id, vector=self.vectors(), payload=self.payload())

    def condition(self, depth):
        prefix = self.choice(["", "", "inner.", "items[].", "items[0].", "items."])
        colour, n = self.choice(["tags", prefix + "colour"]), prefix + "n"
        inside = [
            {"key": "colour", "match": {"value": self.choice(COLOURS)}},
            {"key": "n", "range": {"lt": 7}},
        ]
        simple = [
            {"key": colour, "match": {"value": self.choice(COLOURS)}},
            {"key": colour, "match": {self.choice(["any", "except"]): self.some(COLOURS, 3)}},
            {"key": n, "match": {"value": self.randrange(10)}},
            {"key": n, "range": {self.choice(["gt", "gte", "lt", "lte"]): self.randrange(10)}},
            {"key": "x", "range": {"gte": self.random() / 2, "lt": 0.5 + self.random() / 2}},
            {"key": "flag", "match": {"value": self.random() < 0.5}},
            {"key": "day", "range": {"gte": self.day()}},
            {"key": "title", "match": {"text": self.choice(WORDS)}},
            {"key": "tags", "values_count": {"gte": self.randint(1, 2)}},
            {"is_empty": {"key": self.choice(["tags", "items", "inner.n"])}},
            {"has_id": self.some(self.ids, len(self.ids) // 2)},
            {"has_vector": self.choice([*DENSE, "sparse", "multi"])},
            {"nested": {"key": "items", "filter": {"must": inside}}},
        ]
        return self.clauses(depth - 1) if depth and self.random() < 0.2 else self.choice(simple)

    def clauses(self, depth):
        def few(most):
            return [self.condition(depth) for _ in range(self.randint(1, most))]

        if self.random() < 0.1:
            return {"min_should": {"conditions": few(4), "min_count": self.randint(1, 2)}}
        return {kind: few(2) for kind in self.some(["must", "should", "must_not"], 2)}

    def filter(self):
        return models.Filter(**self.clauses(2))

    def write(self, present):
        """The name of a method, and its arguments."""
        chosen = self.some(present, 5) if self.random() < 0.7 else self.filter()
        updates = [
            models.PointVectors(id=id, vector=self.vectors()) for id in self.some(present, 3)
        ]
        return self.choice(
            [
                ("upsert", {"points": [self.point(id) for id in self.some(self.ids, 40)]}),
                ("upsert", {"points": [self.point(id) for id in self.some(self.ids, 40)]}),
                ("delete", {"points_selector": self.some(self.ids, 10)}),
                (
                    "delete",
                    {
                        "points_selector": models.Filter(
                            must=[self.filter(), {"key": "n", "match": {"value": 3}}]
                        )
                    },
                ),
                (
                    "set_payload",
                    {"payload": {"n": self.randrange(10), "extra": [1]}, "points": chosen},
                ),
                ("overwrite_payload", {"payload": self.payload(), "points": self.some(present, 1)}),
                ("delete_payload", {"keys": ["extra", "inner.n"], "points": chosen}),
                ("clear_payload", {"points_selector": self.some(present, 2)}),
                ("update_vectors", {"points": updates}),
                (
                    "delete_vectors",
                    {"vectors": [self.choice([*DENSE, "sparse"])], "points": self.some(present, 5)},
                ),
            ]
        )

    def read(self):
        name, where = (
            self.choice([*DENSE, "sparse", "multi"]),
            self.filter() if self.random() < 0.8 else None,
        )
        output = {
            "with_payload": self.choice([True, False, ["n", "inner.colour"]]),
            "with_vectors": self.random() < 0.3,
        }
        exact = {"search_params": models.SearchParams(exact=True), "query_filter": where, **output}
        near = {"query": self.vector(name), "using": name, **exact}
        params = models.SearchParams(exact=True)
        prefetch = [
            models.Prefetch(query=self.dense(), using=one, limit=20, params=params) for one in DENSE
        ]
        examples = {"positive": [self.dense(), self.dense()], "negative": [self.dense()]}
        strategy = self.choice(["average_vector", "sum_scores"])
        recommend = models.RecommendQuery(
            recommend=models.RecommendInput(**examples, strategy=strategy)
        )
        return self.choice(
            [
                (
                    "query_points",
                    near | {"limit": self.randint(1, 30), "offset": self.randrange(3)},
                ),
                ("query_points", near | {"prefetch": prefetch}),
                ("query_points", exact | {"query": recommend, "using": "dot"}),
                (
                    "query_points",
                    output | {"query": models.FusionQuery(fusion="dbsf"), "prefetch": prefetch},
                ),
                (
                    "query_points_groups",
                    exact
                    | {"query": self.dense(), "using": "dot", "group_by": "colour", "limit": 3},
                ),
                (
                    "scroll",
                    output
                    | {
                        "scroll_filter": where,
                        "limit": 30,
                        "offset": self.choice([None, *self.some(self.ids, 2)]),
                    },
                ),
                (
                    "scroll",
                    output
                    | {
                        "scroll_filter": where,
                        "order_by": models.OrderBy(key="x", direction=self.choice(["asc", "desc"])),
                    },
                ),
                ("retrieve", output | {"ids": self.some(self.ids, 10)}),
                ("count", {"count_filter": where}),
                (
                    "facet",
                    {
                        "key": self.choice(["colour", "tags", "n", "inner.colour"]),
                        "facet_filter": where,
                        "limit": 20,
                    },
                ),
            ]
        )


def plain(value):
    """An answer as lists and dicts, without what only says how it is stored."""
    if hasattr(value, "model_dump"):
        value = value.model_dump(exclude={"version"})
    if isinstance(value, dict):
        return {
            name: plain(item)
            for name, item in value.items()
            if name not in ("version", "order_value")
        }
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value


def approximately(value):
    if isinstance(value, dict):
        return {name: approximately(item) for name, item in value.items()}
    if isinstance(value, list):
        return [approximately(item) for item in value]
    return pytest.approx(value, rel=1e-4, abs=1e-5) if isinstance(value, float) else value


@pytest.mark.parametrize("seed", range(4 * SCALE))
def test_random_operations_give_the_answers_of_the_local_mode(client, seed):
    world, local = World(seed), QdrantClient(":memory:")
    # The larger one has indexes.
    world.fill([100, 2400][seed % 2])
    vectors = {name: models.VectorParams(size=DIM, distance=kind) for name, kind in DENSE.items()}
    vectors["multi"] = models.VectorParams(
        size=DIM, distance="Dot", multivector_config={"comparator": "max_sim"}
    )
    points = [world.point(id) for id in world.ids[::2]]
    for one in client, local:
        one.create_collection(
            "c", vectors, sparse_vectors_config={"sparse": models.SparseVectorParams()}
        )
        one.upsert("c", points)
    for turn in range(40):
        present = [point.id for point in local.scroll("c", limit=50, with_payload=False)[0]]
        method, arguments = world.write(present)
        for one in client, local:
            getattr(one, method)("c", **arguments)
        if turn == 20:
            client.create_payload_index(
                "c", "colour", models.KeywordIndexParams(type="keyword", is_tenant=True)
            )
        for _ in range(6):
            method, arguments = world.read()
            ours, theirs = (
                plain(getattr(one, method)("c", **arguments)) for one in (client, local)
            )
            assert ours == approximately(theirs), (turn, method, arguments)


def test_each_of_the_39_core_operations_is_served(served):
    dense, near = {"size": 2, "distance": "Dot"}, {"query": [1, 0]}
    one, edit = {"points": [1]}, {"points": [1], "payload": {"n": 2}}
    points = [{"id": n, "vector": [n, 1], "payload": {"n": n}} for n in range(4)]
    alias = {"create_alias": {"collection_name": "c", "alias_name": "a"}}
    on_points = [
        ("PUT", "", {"points": points}),
        ("POST", "", {"ids": [1]}),
        ("GET", "/1", None),
        ("PUT", "/vectors", {"points": [{"id": 1, "vector": {"v": [1, 2]}}]}),
        ("POST", "/vectors/delete", one | {"vector": ["v"]}),
        ("POST", "/payload", edit),
        ("PUT", "/payload", edit),
        ("POST", "/payload/delete", one | {"keys": ["n"]}),
        ("POST", "/payload/clear", one),
        ("POST", "/batch", {"operations": [{"set_payload": edit}]}),
        ("POST", "/delete", one),
        ("POST", "/scroll", {}),
        ("POST", "/count", {}),
        ("POST", "/query", near),
        ("POST", "/query/batch", {"searches": [near]}),
        ("POST", "/query/groups", near | {"group_by": "n"}),
        ("POST", "/search/matrix/pairs", {}),
        ("POST", "/search/matrix/offsets", {}),
    ]
    on_collection = [
        ("PUT", "", {"vectors": dense}),
        ("PATCH", "", {"hnsw_config": {"m": 8}}),
        ("PUT", "/index", {"field_name": "n", "field_schema": "integer"}),
        ("PUT", "/vectors/v", {"dense": dense}),
        *((method, f"/points{path}", body) for method, path, body in on_points),
        ("POST", "/facet", {"key": "n"}),
        *(("GET", path, None) for path in ("", "/exists", "/aliases", "/optimizations")),
        ("DELETE", "/index/n", None),
        ("DELETE", "/vectors/v", None),
    ]
    plain_paths = "", "telemetry", "metrics", "healthz", "livez", "readyz", "collections", "aliases"
    operations = [
        *((method, f"/collections/c{path}", body) for method, path, body in on_collection),
        ("POST", "/collections/aliases", {"actions": [alias]}),
        *(("GET", f"/{path}", None) for path in plain_paths),
        ("DELETE", "/collections/c", None),
    ]
    assert len({operation[:2] for operation in operations}) == 39
    assert [operation for operation in operations if served(*operation)[0] != 200] == []


def test_the_manuals_client_runs_and_its_collection_can_be_moved(served, client, script, tmp_path):
    manual = (pathlib.Path(__file__).parents[3] / "docs/server.md").read_text(encoding="utf-8")
    [code] = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    assert script(code.replace("http://127.0.0.1:6333", served.url)) == "{'year': 2024}\n"
    with Served("serve", tmp_path / "other") as other:
        client.migrate(QdrantClient(other.url, trust_env=False), collection_names=["docs"])
        assert other.result("GET", "/collections/docs/points/1")["payload"] == {"year": 2024}


def test_langchains_store_for_qdrant_works(client):
    client.create_collection("notes", models.VectorParams(size=16, distance="Cosine"))
    store = QdrantVectorStore(client, "notes", DeterministicFakeEmbedding(size=16))
    notes = [Document(f"note {n}", metadata={"odd": n % 2 == 1}) for n in range(20)]
    ids = store.add_documents(notes)
    [(best, score)] = store.similarity_search_with_score("note 7", k=1)
    assert (best.page_content, score) == ("note 7", pytest.approx(1))
    even = models.Filter(must=[{"key": "metadata.odd", "match": {"value": False}}])
    assert [
        note.metadata["odd"] for note in store.similarity_search("note 7", k=20, filter=even)
    ] == [False] * 10
    assert len(store.max_marginal_relevance_search("note 7", k=3)) == 3
    store.delete(ids[:19])
    assert [note.page_content for note in store.get_by_ids(ids)] == ["note 19"]


@pytest.mark.parametrize(
    ("settings", "text", "ids"),
    [
        ({}, "ROBOT", [0, 1]),
        ({"lowercase": False}, "Robot", [0]),
        ({"tokenizer": "whitespace"}, "robot", [0]),
        ({"tokenizer": "prefix", "max_token_len": 5}, "robotic", [0, 1, 2]),
        ({"min_token_len": 2}, "x robots", [2]),
    ],
)
def test_an_index_for_text_says_what_a_word_is(client, settings, text, ids):
    client.create_collection("c", {})
    titles = enumerate(["I, Robot", "robot-arm", "Robots"])
    client.upsert(
        "c", [models.PointStruct(id=n, vector={}, payload={"t": title}) for n, title in titles]
    )
    client.create_payload_index("c", "t", models.TextIndexParams(type="text", **settings))
    found, _ = client.scroll("c", models.Filter(must=[{"key": "t", "match": {"text": text}}]))
    assert [point.id for point in found] == ids


@pytest.mark.parametrize("others", [0, 3000])
def test_a_key_with_a_dot_does_not_hide_a_nested_one(client, others):
    client.create_collection("c", {})
    payloads = [{"a.b": 9, "a": {"b": 1}}, {"a": {"b": 2}}, {"a.b": 1}] + [{"a": {"b": 5}}] * others
    client.upsert(
        "c", [models.PointStruct(id=n, vector={}, payload=it) for n, it in enumerate(payloads)]
    )

    def ids(*tests, **more):
        return [it.id for it in client.scroll("c", models.Filter(must=list(tests)), **more)[0]]

    assert ids({"key": "a.b", "match": {"value": 1}}) == [0]
    assert ids({"key": "a.b", "range": {"lt": 3}}) == [0, 1]
    assert ids({"key": '"a.b"', "range": {"gt": 0}}) == [0, 2]
    assert ids(order_by="a.b", limit=1) == [0]
    client.overwrite_payload("c", {"items": payloads[:1]}, [0])
    inside = {"must": [{"key": "a.b", "match": {"value": 1}}]}
    assert ids({"nested": {"key": "items", "filter": inside}}) == [0]


def test_groups_are_filled_past_a_prefetchs_limit_and_only_its_sample_has_an_offset(client):
    client.create_collection("c", models.VectorParams(size=1, distance="Dot"))
    client.upsert(
        "c", [models.PointStruct(id=n, vector=[n], payload={"g": n // 20}) for n in range(60)]
    )
    prefetch = models.Prefetch(query=[1.0], limit=2)
    found = client.query_points_groups("c", "g", [1.0], prefetch=prefetch, group_size=2)
    assert [[hit.id for hit in group.hits] for group in found.groups] == [
        [59, 58],
        [39, 38],
        [19, 18],
    ]
    sample = client.query_points("c", models.SampleQuery(sample="random"), limit=60, offset=10)
    assert sorted(point.id for point in sample.points) == list(range(60))
    among = client.query_points(
        "c", models.SampleQuery(sample="random"), prefetch=prefetch, offset=1
    )
    assert len(among.points) == 1


def test_an_alias_moves_between_collections_and_ends_with_its_own(client):
    for name, size in ("old", 1), ("new", 2):
        client.create_collection(name, models.VectorParams(size=size, distance="Dot"))
        alias = models.CreateAlias(collection_name=name, alias_name="live")
        client.update_collection_aliases([models.CreateAliasOperation(create_alias=alias)])
        assert client.get_collection("live").config.params.vectors.size == size
    client.delete_collection("new")
    assert client.get_aliases().aliases == []
    assert [one.name for one in client.get_collections().collections] == ["old"]
