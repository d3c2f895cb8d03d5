"""Serves other vector libraries to calico-bench: one JSON request a line, and one answer a line.

Only the library's own call is timed, and it gets all queries at once.
"""

import functools
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Request = dict[str, Any]
Floats = NDArray[np.float32]
# Given a request, readies a search and returns the call to time, which gives the ids.
Searcher = Callable[[Request], Callable[[Floats], Any]]

K, M, EF_CONSTRUCTION = 10, 16, 100


def selector(request: Request, rows: int) -> Any:
    """The rows whose bucket is below the request's bound, as `bucket` in data.rs has them."""
    import faiss

    if request.get("below") is None:
        return None
    passing = np.arange(rows, dtype=np.uint64) * 7919 % 1000 < request["below"]
    return faiss.IDSelectorBitmap(np.packbits(passing, bitorder="little"))


def build_faiss(system: str, base: Floats, threads: int) -> Searcher:
    import faiss

    faiss.omp_set_num_threads(threads)
    rows, dim = base.shape
    if system == "faiss":
        index = faiss.IndexHNSWFlat(dim, M)
        index.hnsw.efConstruction = EF_CONSTRUCTION
    elif system == "faiss-ivf":
        index = faiss.index_factory(dim, f"IVF{4 * int(rows**0.5)},Flat")
        index.train(base[: 40 * index.nlist])
    else:
        index = faiss.IndexFlatL2(dim)
    index.add(base)

    def searcher(request: Request) -> Callable[[Floats], Any]:
        faiss.omp_set_num_threads(request["threads"])
        passing, ef = selector(request, rows), request["ef"]
        if system == "faiss":
            params = faiss.SearchParametersHNSW(efSearch=ef, sel=passing)
        elif system == "faiss-ivf":
            params = faiss.SearchParametersIVF(nprobe=ef, sel=passing)
        else:
            params = faiss.SearchParameters(sel=passing)
        return lambda queries: index.search(queries, K, params=params)[1]

    return searcher


def build_hnswlib(base: Floats, threads: int) -> Searcher:
    import hnswlib

    index = hnswlib.Index("l2", base.shape[1])
    index.init_index(len(base), M=M, ef_construction=EF_CONSTRUCTION)
    index.add_items(base, num_threads=threads)

    def searcher(request: Request) -> Callable[[Floats], Any]:
        index.set_ef(request["ef"])
        return lambda queries: index.knn_query(queries, K, num_threads=request["threads"])[0]

    return searcher


def open_calicodb(path: str, memory: int) -> Searcher:
    import calicodb

    collection = calicodb.open(path, memory, read_only=True).collection("bench")

    def searcher(request: Request) -> Callable[[Floats], Any]:
        ef, threads = request["ef"], request["threads"]
        if request.get("singly"):
            return lambda queries: [collection.search(query, K, ef)[0] for query in queries]
        return lambda queries: collection.search(queries, K, ef, threads=threads)[0]

    return searcher


def build(request: Request) -> tuple[Searcher, float]:
    system = request["system"]
    if system == "calicodb":
        return open_calicodb(request["path"], request["memory"]), 0.0
    base = np.load(request["base"])[: request["rows"]]
    start = time.perf_counter()
    if system == "hnswlib":
        searcher = build_hnswlib(base, request["threads"])
    else:
        searcher = build_faiss(system, base, request["threads"])
    return searcher, time.perf_counter() - start


def main() -> None:
    searcher, seconds = build(json.loads(input()))
    print(json.dumps({"seconds": seconds}), flush=True)
    load = functools.cache(np.load)
    for line in sys.stdin:
        request = json.loads(line)
        queries, search = load(request["queries"])[: request["count"]], searcher(request)
        start = time.perf_counter()
        ids = search(queries)
        seconds = time.perf_counter() - start
        print(json.dumps({"seconds": seconds, "ids": np.asarray(ids).tolist()}), flush=True)


if __name__ == "__main__":
    main()
