"""Serves other vector libraries to calico-bench: one JSON request a line, and one answer a line.

Only the library's own call is timed, and it gets all queries at once. An answer is the ids, the
seconds, and the 4 KiB pages that were read from disk. The first request builds the index, and its
answer is the seconds, and the bytes that the index takes in memory and on disk.
"""

import ctypes
import json
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Request = dict[str, Any]
Floats = NDArray[np.float32]
Search = Callable[[Floats], Any]
# Given a request, readies a search and returns the call to time, which gives the ids.
Searcher = Callable[[Request], Search]
# Builds an index. It may leave in its settings something to do "afterwards", which is not timed.
Library = Callable[[Request, Floats], Searcher]

K, M, EF_CONSTRUCTION = 10, 16, 100


def selector(request: Request, rows: int) -> Any:
    """The rows whose bucket is below the request's bound, as `bucket` in data.rs has them."""
    import faiss

    if request.get("below") is None:
        return None
    passing = np.arange(rows, dtype=np.uint64) * 7919 % 1000 < request["below"]
    return faiss.IDSelectorBitmap(np.packbits(passing, bitorder="little"))


def lists_for(rows: int) -> int:
    return int(2 * rows**0.5)


def sample(base: Floats, count: int) -> Floats:
    return base[np.random.default_rng(0).permutation(len(base))[:count]]


def faiss_index(settings: Request, base: Floats) -> Any:
    import faiss

    system, (rows, dim) = settings["system"], base.shape
    if system == "faiss":
        index = faiss.IndexHNSWFlat(dim, M)
        index.hnsw.efConstruction = EF_CONSTRUCTION
    elif system == "faiss fastscan":
        index = faiss.index_factory(dim, f"IVF{lists_for(rows)},PQ{dim // 2}x4fs,RFlat")
        index.train(sample(base, 40 * lists_for(rows)))
    else:
        index = faiss.IndexFlatL2(dim)
    index.add(base)
    return index


def build_faiss(settings: Request, base: Floats) -> Searcher:
    import faiss

    faiss.omp_set_num_threads(settings["threads"])
    index, rows, system = faiss_index(settings, base), len(base), settings["system"]
    if system == "faiss":
        settings["afterwards"] = lambda: faiss.write_index(index, f"{settings['scratch']}/index")

    def searcher(request: Request) -> Search:
        faiss.omp_set_num_threads(request["threads"])
        passing, ef = selector(request, rows), request["ef"]
        if system == "faiss fastscan":
            faiss.extract_index_ivf(index).nprobe, index.k_factor = ef, request["depth"]
            params = None
        elif system == "faiss-flat":
            params = faiss.SearchParameters(sel=passing)
        else:
            params = faiss.SearchParametersHNSW(efSearch=ef, sel=passing)
        return lambda queries: index.search(queries, K, params=params)[1]

    return searcher


def build_symphony(settings: Request, base: Floats) -> Searcher:
    from rabitqlib import SymqgIndex

    system = settings["system"]
    bits, degree = 8 if "8 bits" in system else 32, 64 if "64 edges" in system else 32
    index = SymqgIndex(base.shape[1], nbits=bits, max_degree=degree, seed=0)
    index.add(base, num_threads=settings["threads"])
    settings["afterwards"] = lambda: index.save(f"{settings['scratch']}/index")

    def searcher(request: Request) -> Search:
        ef, threads = max(K, request["ef"]), request["threads"]
        return lambda queries: index.search(queries, K, ef, num_threads=threads)[0]

    return searcher


def build_glass(settings: Request, base: Floats) -> Searcher:
    """One graph, searched on four bits a component at depth 1, and on eight at any other."""
    import glass

    glass.set_num_threads(settings["threads"])
    graph = glass.Index("HNSW", "L2", R=2 * M, L=2 * EF_CONSTRUCTION).build(base)
    # A searcher takes its graph for itself.
    graph.save(path := f"{settings['scratch']}/graph")
    del graph
    indexes = [
        glass.Searcher(glass.Graph(path), base, "L2", codes, "FP16") for codes in ("SQ4U", "SQ8U")
    ]
    settings["afterwards"] = lambda: [index.optimize(1) for index in indexes]
    settings["copies"] = len(indexes)

    def searcher(request: Request) -> Search:
        index = indexes[request["depth"] > 1]
        index.set_ef(max(K, request["ef"]))
        return lambda queries: index.batch_search(queries, K, request["threads"])[0]

    return searcher


def build_zvec(settings: Request, base: Floats) -> Searcher:
    """A graph on eight bits a component, reranked beyond depth 1. It takes one query a call."""
    import zvec

    zvec.init(query_threads=1, optimize_threads=settings["threads"])
    graph = zvec.HnswIndexParam(zvec.MetricType.L2, M, 2 * EF_CONSTRUCTION, zvec.QuantizeType.INT8)
    field = zvec.VectorSchema("vector", zvec.DataType.VECTOR_FP32, base.shape[1], graph)
    schema = zvec.CollectionSchema("bench", vectors=field)
    index = zvec.create_and_open(f"{settings['scratch']}/index", schema)
    for first in range(0, len(base), 1000):
        rows = enumerate(base[first : first + 1000], first)
        index.insert([zvec.Doc(str(id), vectors={"vector": vector}) for id, vector in rows])
    index.optimize()

    def searcher(request: Request) -> Search:
        effort = zvec.HnswQueryParam(max(K, request["ef"]), is_using_refiner=request["depth"] > 1)
        threads, count = ThreadPoolExecutor(request["threads"]), request["threads"]

        def search(queries: Floats) -> list[list[int]]:
            asked = (zvec.Query("vector", vector=query, param=effort) for query in queries)
            return [[int(hit.id) for hit in index.query(query, topk=K)] for query in asked]

        return lambda queries: sum(threads.map(search, np.array_split(queries, count)), [])

    return searcher


def build_usearch(settings: Request, base: Floats) -> Searcher:
    from usearch.index import Index

    index = Index(ndim=base.shape[1], metric="l2sq", connectivity=M, expansion_add=EF_CONSTRUCTION)
    index.add(np.arange(len(base)), base, threads=settings["threads"])

    def searcher(request: Request) -> Search:
        index.expansion_search = request["ef"]
        return lambda queries: index.search(queries, K, threads=request["threads"]).keys

    return searcher


def build_scann(settings: Request, base: Floats) -> Searcher:
    import scann

    lists = lists_for(len(base))
    builder = scann.scann_ops_pybind.builder(base, K, "squared_l2")
    builder = builder.tree(lists, 1, training_sample_size=40 * lists, quantize_centroids=True)
    builder.set_n_training_threads(settings["threads"])
    index = builder.score_ah(2).reorder(10 * K).build()

    def searcher(request: Request) -> Search:
        index.set_num_threads(request["threads"])
        search = index.search_batched if request["threads"] == 1 else index.search_batched_parallel
        return lambda queries: search(queries, K, K * request["depth"], request["ef"])[0]

    return searcher


def build_rabitq(settings: Request, base: Floats) -> Searcher:
    """With exact vectors at depth 1, and with eight bits a component at any other."""
    from rabitqlib import IvfIndex

    (rows, dim), threads = base.shape, settings["threads"]
    indexes = [IvfIndex(dim, 2 * lists_for(rows), nbits=bits, seed=0) for bits in (32, 8)]
    for index in indexes:
        index.train(sample(base, 80 * lists_for(rows)), num_threads=threads)
        index.add(base, num_threads=threads, fast_quantization=True)

    def searcher(request: Request) -> Search:
        index, ef, threads = indexes[request["depth"] > 1], request["ef"], request["threads"]
        return lambda queries: index.search(queries, K, ef, num_threads=threads)[0]

    return searcher


def build_diskann(settings: Request, base: Floats) -> Searcher:
    """The memory goes to its codes, and what they leave caches the most used nodes."""
    import diskannpy

    rows, dim = base.shape
    code_bytes = max(1, min(dim // 2, settings["memory"] // rows // 4 * 4))
    folder = Path(settings["data"]) / f"diskann-{code_bytes}"
    if not (folder / "done").exists():
        folder.mkdir(exist_ok=True)
        gibibytes = (code_bytes + 0.5) * rows / 2**30
        # The graph does not depend on the codes, so a later size makes a token one and replaces it.
        earlier = next(folder.parent.glob("diskann-*/done"), None)
        effort, degree = (4, 4) if earlier else (EF_CONSTRUCTION, 4 * M)
        diskannpy.build_disk_index(
            base, "l2", str(folder), effort, degree, gibibytes, 16, settings["threads"]
        )
        if earlier:
            (folder / "ann_disk.index").unlink()
            (folder / "ann_disk.index").hardlink_to(earlier.parent / "ann_disk.index")
        (folder / "done").touch()
    cached = max(0, settings["memory"] - code_bytes * rows) // (4 * dim + 16 * M + 4)
    index = diskannpy.StaticDiskIndex(str(folder), 16, cached)

    def searcher(request: Request) -> Search:
        ef, threads, beam = max(K, request["ef"]), request["threads"], request["depth"]
        return lambda queries: index.batch_search(queries, K, ef, threads, beam)[0]

    return searcher


def build_lancedb(settings: Request, base: Floats) -> Searcher:
    """Its codes fill the memory. It has no direct I/O, so the system caches its vectors besides."""
    import lancedb
    import pyarrow as pa
    from lancedb.index import IvfPq, IvfRq

    rows, dim = base.shape
    session = lancedb.Session(index_cache_size_bytes=2 * settings["memory"])
    vectors = pa.FixedSizeListArray.from_arrays(pa.array(base.ravel()), dim)
    db = lancedb.connect(settings["scratch"], session=session)
    table = db.create_table("bench", pa.table({"vector": vectors}))
    code_bytes, lists = settings["memory"] // rows, lists_for(rows) // 4
    common = {"num_partitions": lists, "sample_rate": 64, "max_iterations": 20}
    if settings["system"] == "lancedb pq":
        parts = max(count for count in range(1, code_bytes + 1) if dim % count == 0)
        table.create_index("vector", config=IvfPq(num_sub_vectors=parts, **common))
    else:
        bits = min(8, max(1, 8 * code_bytes // dim))
        table.create_index("vector", config=IvfRq(num_bits=bits, **common))

    def searcher(request: Request) -> Search:
        def search(query: Floats) -> Any:
            found = table.search(query).nprobes(request["ef"]).refine_factor(request["depth"])
            # With one fragment, a row's id is its position.
            ids = found.select(["_distance"]).with_row_id(True).limit(K).to_arrow()["_rowid"]
            return np.pad(ids.to_numpy(), (0, K - len(ids)))

        threads = ThreadPoolExecutor(request["threads"])
        return lambda queries: list(threads.map(search, queries))

    return searcher


def open_calicodb(settings: Request, _: Floats) -> Searcher:
    import calicodb

    db = calicodb.open(settings["path"], settings["memory"], read_only=True)
    collection = db.collection("bench")

    def searcher(request: Request) -> Search:
        ef, threads = request["ef"], request["threads"]
        if request["singly"]:
            return lambda queries: [collection.search(query, K, ef)[0] for query in queries]
        return lambda queries: collection.search(queries, K, ef, threads=threads)[0]

    return searcher


LIBRARIES: dict[str, Library] = {
    "symphonyqg: exact": build_symphony,
    "symphonyqg: 8 bits": build_symphony,
    "symphonyqg: 64 edges": build_symphony,
    "glass": build_glass,
    "zvec": build_zvec,
    "usearch": build_usearch,
    "scann": build_scann,
    "rabitq": build_rabitq,
    "diskann": build_diskann,
    "lancedb pq": build_lancedb,
    "lancedb rq": build_lancedb,
    "calicodb": open_calicodb,
}


def pages_read() -> int:
    return int(Path("/proc/self/io").read_text().split("read_bytes:")[1].split()[0]) // 4096


def resident_bytes() -> int:
    ctypes.CDLL(None).malloc_trim(0)
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def main() -> None:
    # Some of the libraries print as they work.
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)

    settings = json.loads(input())
    queries, empty = np.load(f"{settings['data']}/queries.npy"), resident_bytes()
    base = np.load(f"{settings['data']}/base.npy")[: settings.get("rows")]
    start = time.perf_counter()
    searcher = LIBRARIES.get(settings["system"], build_faiss)(settings, base)
    seconds = time.perf_counter() - start
    del base
    settings.get("afterwards", lambda: None)()
    os.sync()
    memory = max(0, resident_bytes() - empty) // settings.get("copies", 1)
    disk = sum(file.stat().st_size for file in Path(settings["scratch"]).rglob("*"))
    print(json.dumps([seconds, memory, disk]), file=answers, flush=True)
    for line in sys.stdin:
        request = json.loads(line)
        asked, search = queries[request["first"] :][: request["count"]], searcher(request)
        before, start = pages_read(), time.perf_counter()
        ids = search(asked)
        seconds = time.perf_counter() - start
        answer = [np.asarray(ids, np.int64).tolist(), seconds, pages_read() - before]
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    main()
