"""Who may ask the server, its limits, bad requests, and what survives its end."""

import concurrent.futures
import contextlib
import copy
import http.client
import itertools
import json
import os
import random
import signal
import socket
import subprocess
import sys
import threading
import time

import calicodb
import pytest
from conftest import Served

SCALE = int(os.environ.get("CALICO_SCALE", "1"))
POINTS = "/collections/c/points"
unix = pytest.mark.skipif(sys.platform == "win32", reason="it has no signals")


def create(served, count=5):
    served.result("PUT", "/collections/c", {"vectors": {"size": 2, "distance": "Dot"}})
    points = [
        {"id": n, "vector": [n, 1], "payload": {"n": n, "a": {"b": "x"}}} for n in range(count)
    ]
    served.result("PUT", POINTS, {"points": points})


def refusal(served, *request):
    status, answer = served(*request)
    return status, answer["status"]["error"]


def test_any_address_but_loopback_needs_a_key(tmp_path):
    command = [sys.executable, "-m", "calicodb", "serve", tmp_path / "db", "--host", "0.0.0.0"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 1 and "needs an API key" in done.stderr
    assert not (tmp_path / "db").exists()


def test_a_web_page_cannot_reach_it(served):
    assert served.url.startswith("http://127.0.0.1:")
    for headers, status in [
        ({"Host": "rebound.example"}, 403),
        ({"Host": "localhost.example"}, 403),
        ({"Origin": "http://page.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": served.url}, 200),
        ({"Host": "localhost:6333"}, 200),
        ({"Host": "[::1]:6333"}, 200),
    ]:
        assert served("GET", "/collections", None, headers)[0] == status, headers


def test_a_key_guards_all_data(tmp_path):
    with Served("serve", tmp_path / "db", env={"CALICO_API_KEY": "secret"}) as served:
        for request in ("GET", "/collections"), ("GET", "/metrics"), ("POST", "/calico"):
            for headers, status in [
                ({}, 401),
                ({"api-key": "secre"}, 401),
                ({"api-key": "secret"}, 200),
                ({"Authorization": "Bearer secret", "Host": "db.example"}, 200),
                ({"api-key": "secret", "Origin": "http://page.example"}, 403),
            ]:
                assert served(*request, None, headers)[0] == status, headers
        assert served("GET", "/healthz")[0] == 200


def test_a_read_only_server_refuses_writes(served, tmp_path):
    create(served)
    with Served("serve", tmp_path / "db", "--read-only") as reader:
        assert reader("POST", f"{POINTS}/delete", {"points": [1]})[0] == 403
        assert reader.result("POST", f"{POINTS}/count") == {"count": 5}


def test_no_name_becomes_a_path(served, tmp_path):
    served.result("PUT", "/collections/..%2F..%2Fescaped", {})
    assert served.result("GET", "/collections") == {"collections": [{"name": "../../escaped"}]}
    assert [path.name for path in tmp_path.iterdir()] == ["db"]
    assert served("GET", "/console/..%2F..%2FCargo.toml")[0] == 404


def test_bodies_past_the_limits_are_refused(served):
    create(served)
    status, message = refusal(served, "PUT", POINTS, b"", {"Content-Length": str(33 << 20)})
    assert status == 413 and str(32 << 20) in message
    status, message = refusal(served, "PUT", POINTS, b"[" * 100_000)
    assert status == 400 and "recursion limit" in message
    status, message = refusal(served, "PUT", POINTS, b"[" + b"{}," * 1_000_000 + b"{}]")
    assert status == 413 and "too many values" in message
    assert served("GET", "/collections", None, {"Padding": "x" * 70_000})[0] == 431


@unix
def test_connections_past_the_limit_are_refused_and_idle_ones_are_closed(served):
    import resource

    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 8192), hard))
    with contextlib.ExitStack() as stack:

        def connect():
            return stack.enter_context(socket.create_connection(("127.0.0.1", served.port), 120))

        idle = [connect() for _ in range(2048)]
        idle[0].sendall(b"GET /collections HTTP/1.1\r\n")
        assert connect().recv(100).startswith(b"HTTP/1.1 503")
        assert all(one.recv(100) == b"" for one in idle)
        assert served("GET", "/collections")[0] == 200


def test_overload_gives_429_and_changes_nothing(served):
    create(served)
    with contextlib.ExitStack() as stack:
        # Two bodies that never end take all the room for large ones.
        for _ in range(2):
            slow = stack.enter_context(socket.create_connection(("127.0.0.1", served.port), 120))
            head = f"Host: localhost\r\nContent-Length: {32 << 20}"
            slow.sendall(f"PUT {POINTS} HTTP/1.1\r\n{head}\r\n\r\n".encode() + bytes(24 << 20))
        # The least that is large, and more than a socket holds.
        for size in 66_000, 24 << 20:
            assert served("POST", f"{POINTS}/delete", b'{"points": [1]}'.ljust(size))[0] == 429
        assert served.result("POST", f"{POINTS}/count", {}) == {"count": 5}


def test_answers_that_are_not_read_take_bounded_memory(served):
    create(served, 0)
    for first in range(0, 90, 30):
        large = {"vector": [1, 1], "payload": {"a": "x" * 1_000_000}}
        served.result("PUT", POINTS, {"points": [large | {"id": first + n} for n in range(30)]})
    everything = "POST", f"{POINTS}/scroll", b'{"limit": 90}'
    with contextlib.ExitStack() as stack:
        for _ in range(2):
            slow = stack.enter_context(contextlib.closing(served.connect()))
            slow.request(*everything)
            assert stack.enter_context(slow.getresponse()).status == 200
        assert served(*everything)[0] == 429
        assert served.result("POST", f"{POINTS}/count", {}) == {"count": 90}
    assert len(served.result(*everything)["points"]) == 90


def test_a_small_request_cannot_ask_for_many_copies_of_a_large_point(served):
    create(served)
    large = {"id": 9, "vector": [1, 1], "payload": {"a": list(range(100_000))}}
    served.result("PUT", POINTS, {"points": [large]})
    assert (
        len(served.result("POST", f"{POINTS}/scroll", {"order_by": "a", "limit": 2})["points"]) == 2
    )
    for path, body in [
        ("scroll", {"order_by": "a", "limit": 60_000}),
        ("query/groups", {"group_by": "a", "limit": 4000}),
        ("query", {"query": {"recommend": {"positive": [9] * 1000}}}),
        ("payload", {"points": [9], "key": "a[]", "payload": {"b": [0] * 10_000}}),
    ]:
        assert served("POST", f"{POINTS}/{path}", body)[0] == 400, path


def test_the_json_library_gives_no_key_a_meaning(served):
    create(served)
    body = {"filter": {"$serde_json::private::RawValue": "{}"}}
    assert served("POST", f"{POINTS}/count", body)[0] == 400


@pytest.mark.parametrize(
    ("request_", "named"),
    [
        (
            ("PUT", POINTS, {"points": [{"id": 9, "vector": [1, 2]}, {"id": 8, "vector": [1]}]}),
            "points[1].vector",
        ),
        (("PUT", POINTS, {"points": [{"id": "seven", "vector": [1, 2]}]}), "points[0].id"),
        (("PUT", POINTS, {"points": [{"id": 9, "vector": [1e39, 2]}]}), "points[0].vector"),
        (("PUT", POINTS, {"points": [], "shard_key": "a"}), "shard_key"),
        (("POST", f"{POINTS}/query", {"query": {"discover": {}}}), "query.discover"),
        (("POST", f"{POINTS}/query", {"query": [1, 2], "limit": 0}), "limit"),
        (
            ("POST", f"{POINTS}/count", {"filter": {"must": [{"key": "a", "geo_radius": {}}]}}),
            "filter.must[0].geo_radius",
        ),
        (
            ("PUT", "/collections/d", {"vectors": {"size": 2, "distance": "Manhattan"}}),
            "vectors.distance",
        ),
        (("POST", "/calico", {"collection": "c", "query": {"text": "a", "limit": 1}}), "limit"),
        (("POST", "/collections/c/snapshots", None), "snapshots"),
    ],
)
def test_a_refusal_names_the_field(served, request_, named):
    create(served)
    status, message = refusal(served, *request_)
    assert 400 <= status < 500 and named in message, message
    assert served.result("POST", f"{POINTS}/count") == {"count": 5}


FILTER = {
    "must": [{"key": "n", "range": {"gte": 1}}, {"has_id": [1, 2, 3]}],
    "should": [
        {"key": "a.b", "match": {"any": ["x"]}},
        {"nested": {"key": "a", "filter": {"must_not": []}}},
    ],
    "min_should": {"conditions": [{"is_empty": {"key": "z[0]"}}], "min_count": 1},
}
NEAR = {
    "query": [1, 2],
    "filter": FILTER,
    "limit": 3,
    "params": {"hnsw_ef": 8},
    "score_threshold": 0,
}
UPSERT = {"points": [{"id": 1, "vector": [1, 2], "payload": {"n": 1}}], "update_filter": FILTER}
EDIT = {"payload": {"n": 2}, "points": [1], "key": "a"}
OWN = {"vector": [1, 2], "k": 2, "offset": 1, "group_by": "n", "per_group": 1, "candidates": 9}
VALID = [
    ("PUT", POINTS, UPSERT),
    (
        "PUT",
        POINTS,
        {"batch": {"ids": [1, 2], "vectors": [[1, 2], [3, 4]], "payloads": [{}, {"n": 1}]}},
    ),
    ("PUT", f"{POINTS}/vectors", {"points": [{"id": 2, "vector": {"": [2, 2]}}]}),
    ("POST", f"{POINTS}/batch", {"operations": [{"upsert": UPSERT}, {"set_payload": EDIT}]}),
    ("POST", f"{POINTS}/payload/delete", {"keys": ["a.c"], "filter": FILTER}),
    ("POST", POINTS, {"ids": [1], "with_payload": {"exclude": ["a"]}, "with_vector": [""]}),
    (
        "POST",
        f"{POINTS}/scroll",
        {"order_by": {"key": "n", "direction": "desc", "start_from": 3}, "limit": 2},
    ),
    ("POST", f"{POINTS}/search", {"vector": [1, 2], "limit": 2, "offset": 1}),
    (
        "POST",
        f"{POINTS}/query",
        {"prefetch": [NEAR], "query": {"rrf": {"k": 2, "weights": [1]}}, "offset": 1},
    ),
    (
        "POST",
        f"{POINTS}/query",
        {"query": {"nearest": 1, "mmr": {"diversity": 0.5, "candidates_limit": 4}}},
    ),
    (
        "POST",
        f"{POINTS}/query/batch",
        {"searches": [{"query": {"recommend": {"positive": [1], "negative": [[0, 1]]}}}]},
    ),
    (
        "POST",
        f"{POINTS}/query/groups",
        NEAR | {"group_by": "n", "group_size": 2, "with_lookup": "c"},
    ),
    ("POST", f"{POINTS}/search/matrix/pairs", {"sample": 3, "limit": 2}),
    ("POST", "/collections/c/facet", {"key": "n", "limit": 2}),
    (
        "PUT",
        "/collections/c/index",
        {"field_name": "n", "field_schema": {"type": "integer", "range": True}},
    ),
    (
        "PATCH",
        "/collections/c",
        {"vectors": {"": {"on_disk": True}}, "hnsw_config": {"m": 8}, "metadata": {"a": 1}},
    ),
    (
        "POST",
        "/collections/aliases",
        {"actions": [{"create_alias": {"collection_name": "c", "alias_name": "a"}}]},
    ),
    ("POST", "/calico", {"collection": "c", "query": OWN}),
    (
        "POST",
        "/calico",
        {
            "collection": "c",
            "rows": {
                "filter": {"$path": {"at": ["a", None], "$is": [1]}},
                "order_by": "n",
                "offset": 1,
            },
        },
    ),
    ("POST", "/calico", {"table": "t", "put": [["key", {"base64": "AA=="}]]}),
]
ODD = [
    None,
    True,
    -1,
    0,
    2**63,
    2**64 - 1,
    1e308,
    0.5,
    "",
    "é" * 300,
    "a[",
    "$id",
    [],
    [[]],
    [None],
    {},
    {"": {}},
]


def mutated(rng, value):
    if not value or not isinstance(value, dict | list) or rng.random() < 0.15:
        return copy.deepcopy(rng.choice(ODD))
    value = copy.copy(value)
    at = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if rng.random() < 0.1:
        del value[at]
    else:
        value[at] = mutated(rng, value[at])
    return value


def test_a_mangled_body_is_served_or_gets_a_4xx_and_changes_nothing(served):
    def state():
        paths = ["/collections/c", "/aliases"]
        points = served.result("POST", f"{POINTS}/scroll", {"limit": 100, "with_vector": True})
        return points, [served.result("GET", path) for path in paths]

    create(served)
    for request in VALID:
        served.result(*request)
    rng, before = random.Random(0), state()
    for _ in range(2000 * SCALE):
        method, path, body = rng.choice(VALID)
        body = json.dumps(mutated(rng, body)).encode()
        if rng.random() < 0.05:
            body = body[: rng.randrange(len(body))] + rng.randbytes(2)
        status, answer = served(method, path, body)
        after = state()
        assert status == 200 or (400 <= status < 500 and after == before), (path, body, answer)
        before = after


@unix
@pytest.mark.parametrize("ending", ["SIGKILL", "SIGTERM", "SIGINT"])
def test_every_acknowledged_write_survives_the_end(served, tmp_path, ending):
    create(served, 0)
    saved, ids, enough = [], itertools.count(0, 10), threading.Event()

    def write():
        with contextlib.suppress(OSError, http.client.HTTPException):
            for first in ids:
                served.result(
                    "PUT",
                    POINTS,
                    {"points": [{"id": first + n, "vector": [n, 1]} for n in range(10)]},
                )
                saved.extend(range(first, first + 10))
                if len(saved) > 3000:
                    enough.set()

    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        writers = [pool.submit(write) for _ in range(8)]
        is_ready = enough.wait(120)
        served.process.send_signal(getattr(signal, ending))
    assert is_ready and [writer.exception() for writer in writers] == [None] * 8
    assert served.process.wait() == (-signal.SIGKILL if ending == "SIGKILL" else 0)
    with calicodb.open(tmp_path / "db") as db:
        rows = db.collection("c")
        assert all(rows.get_many(saved)) and len(rows) % 10 == 0


@unix
def test_sigterm_finishes_a_request_that_is_under_way(served, tmp_path):
    create(served)
    body = json.dumps({"points": [1]}).encode()
    with socket.create_connection(("127.0.0.1", served.port), 120) as slow:
        head = f"Host: localhost\r\nContent-Length: {len(body)}\r\nExpect: 100-continue"
        slow.sendall(f"POST {POINTS}/delete HTTP/1.1\r\n{head}\r\n\r\n".encode())
        assert slow.recv(100).startswith(b"HTTP/1.1 100")
        served.process.terminate()
        with pytest.raises(OSError):
            for _ in range(1000):
                served("GET", "/healthz")
                time.sleep(0.01)
        slow.sendall(body)
        assert slow.recv(100).startswith(b"HTTP/1.1 200")
    assert served.process.wait() == 0
    with calicodb.open(tmp_path / "db") as db:
        assert len(db.collection("c")) == 4
