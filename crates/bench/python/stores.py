"""Calico and its peers as stores of documents, each behind the same three calls."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import calicodb
import numpy as np
from numpy.typing import NDArray

Vectors = NDArray[np.float32]
K = 10


@dataclass
class Documents:
    """Row `n` has the id `str(n)`."""

    vectors: Vectors
    texts: list[str]
    years: list[int]

    def ids(self) -> list[str]:
        return [str(row) for row in range(len(self.texts))]

    def metadata(self) -> list[dict[str, Any]]:
        return [{"year": year} for year in self.years]


class Store(Protocol):
    """It is made by adding and indexing the documents. Hits come with texts and metadata."""

    def filtered(self, vector: Vectors, since: int, effort: int) -> list[str]: ...
    def hybrid(self, vector: Vectors, text: str, effort: int) -> list[str] | None: ...


class Calico:
    def __init__(self, folder: Path, docs: Documents) -> None:
        self.docs = calicodb.open(folder, "2GiB").create_collection(
            "docs", docs.vectors.shape[1], "cosine", id_type="str", language="english"
        )
        self.docs.add(docs.ids(), docs.vectors, docs.metadata(), docs.texts)

    def filtered(self, vector: Vectors, since: int, effort: int) -> list[str]:
        hits = self.docs.query(vector, K, where={"year": {"$gte": since}}, ef=effort)
        return [str(hit.id) for hit in hits]

    def hybrid(self, vector: Vectors, text: str, effort: int) -> list[str]:
        return [str(hit.id) for hit in self.docs.query(vector, K, text=text, ef=effort)]


class Chroma:
    def __init__(self, folder: Path, docs: Documents) -> None:
        import chromadb

        client = chromadb.PersistentClient(folder, chromadb.Settings(anonymized_telemetry=False))
        # Its `ef` cannot change once the graph is loaded, but it never searches less than `k`.
        graph = {"hnsw": {"space": "cosine", "ef_search": 32}}
        self.docs = client.create_collection("docs", configuration=graph, embedding_function=None)
        ids, metadata, step = docs.ids(), docs.metadata(), client.get_max_batch_size()
        for some in (slice(first, first + step) for first in range(0, len(ids), step)):
            self.docs.add(ids[some], docs.vectors[some], metadata[some], docs.texts[some])

    def filtered(self, vector: Vectors, since: int, effort: int) -> list[str]:
        where = {"year": {"$gte": since}}
        return list(self.docs.query([vector], n_results=max(K, effort), where=where)["ids"][0][:K])

    def hybrid(self, vector: Vectors, text: str, effort: int) -> None:
        """An embedded Chroma does not rank by words."""


class LanceDb:
    def __init__(self, folder: Path, docs: Documents) -> None:
        import lancedb
        import pyarrow as pa

        vectors = pa.FixedSizeListArray.from_arrays(docs.vectors.ravel(), docs.vectors.shape[1])
        columns = {"id": docs.ids(), "vector": vectors, "text": docs.texts, "year": docs.years}
        self.docs = lancedb.connect(folder).create_table("docs", pa.table(columns))
        self.docs.create_index("cosine", index_type="IVF_SQ", num_partitions=128)
        self.docs.create_fts_index("text")
        self.docs.create_scalar_index("year", index_type="BITMAP")

    def _ids(self, query: Any, effort: int) -> list[str]:
        hits = query.nprobes(effort).select(["id", "text", "year"]).limit(K).to_arrow()
        return list(hits["id"].to_pylist())

    def filtered(self, vector: Vectors, since: int, effort: int) -> list[str]:
        return self._ids(self.docs.search(vector).where(f"year >= {since}"), effort)

    def hybrid(self, vector: Vectors, text: str, effort: int) -> list[str]:
        return self._ids(self.docs.search(query_type="hybrid").vector(vector).text(text), effort)


class Zvec:
    def __init__(self, folder: Path, docs: Documents) -> None:
        import zvec

        words = zvec.FtsIndexParam(filters=["lowercase", "stemmer"])
        years = zvec.InvertIndexParam(enable_range_optimization=True)
        graph = zvec.HnswIndexParam(zvec.MetricType.COSINE, m=16, ef_construction=100)
        fields = [
            zvec.FieldSchema("text", zvec.DataType.STRING, index_param=words),
            zvec.FieldSchema("year", zvec.DataType.INT64, index_param=years),
        ]
        vector = zvec.VectorSchema("v", zvec.DataType.VECTOR_FP32, docs.vectors.shape[1], graph)
        schema = zvec.CollectionSchema("docs", fields, vector)
        self.zvec, self.docs = zvec, zvec.create_and_open(str(folder / "docs"), schema)
        rows = [
            zvec.Doc(id=name, vectors={"v": vector}, fields={"text": text, "year": year})
            for name, vector, text, year in zip(
                docs.ids(), docs.vectors, docs.texts, docs.years, strict=True
            )
        ]
        for first in range(0, len(rows), 1000):
            self.docs.insert(rows[first : first + 1000])
        self.docs.optimize()

    def _near(self, vector: Vectors, effort: int) -> Any:
        return self.zvec.Query("v", vector=vector, param=self.zvec.HnswQueryParam(ef=effort))

    def filtered(self, vector: Vectors, since: int, effort: int) -> list[str]:
        hits = self.docs.query(self._near(vector, effort), topk=K, filter=f"year >= {since}")
        return [hit.id for hit in hits]

    def hybrid(self, vector: Vectors, text: str, effort: int) -> list[str]:
        worded = self.zvec.Query("text", fts=self.zvec.Fts(match_string=text))
        queries = [self._near(vector, effort), worded]
        return [
            hit.id for hit in self.docs.query(queries, topk=K, reranker=self.zvec.RrfReRanker())
        ]


STORES: list[Callable[[Path, Documents], Store]] = [Calico, Chroma, LanceDb, Zvec]


class Tantivy:
    """Stored texts with stemming, English stop words and counts, but no positions."""

    def __init__(self, folder: Path, texts: list[str]) -> None:
        import tantivy

        builder = tantivy.SchemaBuilder()
        builder.add_unsigned_field("id", stored=True)
        builder.add_text_field("text", stored=True, tokenizer_name="english", index_option="freq")
        self.index = tantivy.Index(builder.build(), str(folder))
        analyzer, step = tantivy.TextAnalyzerBuilder(tantivy.Tokenizer.simple()), tantivy.Filter
        for one in (step.lowercase(), step.stopword("english"), step.stemmer("english")):
            analyzer = analyzer.filter(one)
        self.index.register_tokenizer("english", analyzer.build())
        writer = self.index.writer(256 << 20, 2)
        for row, text in enumerate(texts):
            document = tantivy.Document()
            document.add_unsigned("id", row)
            document.add_text("text", text)
            writer.add_document(document)
        writer.commit()
        writer.wait_merging_threads()
        self.index.reload()
        self.searcher = self.index.searcher()

    def addresses(self, words: str) -> list[Any]:
        """`words` has nothing that is syntax to tantivy."""
        query, _ = self.index.parse_query_lenient(words, ["text"])
        return [address for _, address in self.searcher.search(query, K, count=False).hits]

    def rows(self, words: str) -> list[int]:
        return [self.searcher.doc(address)["id"][0] for address in self.addresses(words)]
