import datetime
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, SupportsIndex, TypeAlias, TypeVar, final, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

_T = TypeVar("_T")
_Path: TypeAlias = str | os.PathLike[str]
_Bytes: TypeAlias = bytes | bytearray | memoryview | str
_Id: TypeAlias = SupportsIndex | str | uuid.UUID
_Ids: TypeAlias = _Id | Iterable[_Id]
_Metadata: TypeAlias = dict[str, Any] | Iterable[dict[str, Any] | None]
_Texts: TypeAlias = str | Iterable[str | None]
_Where: TypeAlias = Mapping[str, Any] | None
_Value: TypeAlias = ArrayLike | Mapping[int, float]
_Column: TypeAlias = _Value | Sequence[_Value | None]
# A key is a vector's name, or None for the unnamed one.
_Vectors: TypeAlias = _Column | Mapping[Any, _Column | None]
_Asked: TypeAlias = _Value | Mapping[Any, _Value]
# Each is an array, or for a sparse vector a dict.
_Named: TypeAlias = dict[str, Any]
_Ttl: TypeAlias = float | datetime.timedelta | None
_Embed: TypeAlias = Callable[[list[str]], Any] | None
_Metric: TypeAlias = Literal["l2", "cosine", "ip"]
_Index: TypeAlias = Literal["auto", "hnsw", "ivf", "flat"]
_Progress: TypeAlias = bool | Callable[[int, int], object] | None

VERSION: str

def open(
    path: _Path | None = None,
    memory: int | str | None = None,
    *,
    read_only: bool = False,
    sync: bool = True,
    threads: int | None = None,
    timeout: float = 30.0,
    exclusive: bool = False,
    progress: _Progress = None,
) -> Database: ...
def run_command(arguments: list[str]) -> int: ...
def arrow_records(source: Any) -> list[dict[str, Any]]: ...
def check_rows(
    settings: Mapping[str, Any],
    ids: _Ids,
    vectors: _Vectors | None,
    metadata: _Metadata | None,
    texts: _Texts | None,
    ttl: _Ttl,
) -> None: ...

@final
class Shards:
    def __new__(
        cls, settings: Mapping[str, Any], send: Callable[[bytes], list[bytes]]
    ) -> Shards: ...
    def query(self, vector: Any = None, k: int | None = None, **keywords: Any) -> list[Hit]: ...
    def rows(
        self, where: _Where, limit: int | None, offset: int, order_by: str | None, vectors: bool
    ) -> list[Row]: ...
    def facets(self, field: str, where: _Where, limit: int) -> dict[Any, int]: ...

@final
class Database:
    def create_collection(
        self,
        name: str,
        dim: int | None = None,
        metric: _Metric | None = None,
        *,
        index: _Index | None = None,
        m: int | None = None,
        ef_construction: int | None = None,
        id_type: Literal["int", "str", "mixed"] = "int",
        dtype: DTypeLike | None = None,
        language: str | None = None,
        vectors: Mapping[str, Mapping[str, Any]] | None = None,
        partition_by: str | None = None,
        exist_ok: bool = False,
        embed: _Embed = None,
    ) -> Collection: ...
    def collection(self, name: str, *, embed: _Embed = None) -> Collection: ...
    def table(self, name: str) -> Table: ...
    @property
    def is_temporary(self) -> bool: ...
    def collections(self) -> list[str]: ...
    def tables(self) -> list[str]: ...
    def drop_collection(self, name: str) -> None: ...
    def rename_collection(self, old: str, new: str, replace: bool = False) -> None: ...
    def drop_table(self, name: str) -> None: ...
    def batch(self) -> Batch: ...
    def transaction(self) -> Transaction: ...
    def snapshot(self) -> Snapshot: ...
    def refresh(self) -> None: ...
    def stats(self) -> dict[str, Any]: ...
    def checkpoint(self) -> None: ...
    def check(self) -> None: ...
    def compact(self) -> None: ...
    def backup(self, destination: _Path) -> None: ...
    def close(self) -> None: ...
    def __enter__(self) -> Database: ...
    def __exit__(self, *_exception: object) -> None: ...

@final
class Collection:
    @property
    def name(self) -> str: ...
    @property
    def dim(self) -> int | None: ...
    @property
    def metric(self) -> str | None: ...
    @property
    def settings(self) -> dict[str, Any]: ...
    def add(
        self,
        ids: _Ids,
        vectors: _Vectors | None = None,
        metadata: _Metadata | None = None,
        texts: _Texts | None = None,
        *,
        ttl: _Ttl = None,
        threads: int | None = None,
        progress: _Progress = None,
    ) -> None: ...
    def add_frame(
        self,
        frame: Any,
        id: str | None = None,
        vector: str | Mapping[Any, str] | None = None,
        text: str | None = None,
        *,
        skip: str | list[str] | tuple[str, ...] | None = None,
    ) -> None: ...
    def to_arrow(self, where: _Where = None) -> Any: ...
    def update(
        self,
        ids: _Ids | None = None,
        *,
        where: _Where = None,
        metadata: _Metadata | None = None,
        texts: _Texts | None = None,
        vectors: _Vectors | None = None,
        ttl: _Ttl = None,
    ) -> int | None: ...
    def add_vector(
        self,
        name: str | None,
        dim: int | None = None,
        metric: _Metric | None = None,
        *,
        index: _Index | None = None,
        m: int | None = None,
        ef_construction: int | None = None,
        dtype: DTypeLike | None = None,
        sparse: bool = False,
        multi: bool = False,
    ) -> None: ...
    def drop_vector(self, name: str | None) -> None: ...
    def reindex(
        self,
        index: _Index | None = None,
        *,
        using: str | None = None,
        m: int | None = None,
        ef_construction: int | None = None,
        progress: _Progress = None,
    ) -> None: ...
    def search(
        self,
        queries: ArrayLike,
        k: int = 10,
        ef: int | None = None,
        where: _Where = None,
        *,
        recall: float | None = None,
        using: str | None = None,
        threads: int | None = None,
        exact_walk: bool = False,
    ) -> tuple[NDArray[Any], NDArray[np.float32]]: ...
    def measure_recall(
        self,
        queries: ArrayLike,
        k: int = 10,
        where: _Where = None,
        recall: float | None = None,
        *,
        ef: int | None = None,
        using: str | None = None,
        threads: int | None = None,
    ) -> float: ...
    def get(self, id: _Id) -> Row | None: ...
    def get_many(self, ids: _Ids) -> list[Row | None]: ...
    def query(
        self,
        vector: _Asked | None = None,
        k: int | None = None,
        *,
        text: str | None = None,
        where: _Where = None,
        using: str | None = None,
        recall: float | None = None,
        ef: int | None = None,
        weight: float = 0.5,
        fusion: Literal["score", "rrf"] = "score",
        radius: float | None = None,
        rerank: Mapping[Any, _Value] | None = None,
        diversity: float = 0.0,
        candidates: int | None = None,
        group_by: str | None = None,
        per_group: int = 1,
        offset: int = 0,
        highlight: bool = False,
        vectors: bool = False,
    ) -> list[Hit]: ...
    def explain(
        self, vector: _Asked | None = None, k: int | None = None, **keywords: Any
    ) -> dict[str, Any]: ...
    def _reply(self, message: bytes) -> bytes: ...
    def facets(self, field: str, where: _Where = None, limit: int = 10) -> dict[Any, int]: ...
    def count(self, where: _Where = None) -> int: ...
    def rows(
        self,
        where: _Where = None,
        limit: int | None = None,
        offset: int = 0,
        *,
        order_by: str | None = None,
        vectors: bool = True,
    ) -> list[Row]: ...
    def delete(self, ids: _Ids | None = None, *, where: _Where = None) -> int: ...
    def __len__(self) -> int: ...
    def __contains__(self, id: _Id, /) -> bool: ...
    def __iter__(self) -> Iterator[Row]: ...

@final
class Row:
    def __new__(
        cls,
        id: int | str,
        vector: NDArray[np.float32] | None,
        metadata: dict[str, Any] | None,
        text: str | None,
        vectors: _Named | None = None,
        expires: float | None = None,
    ) -> Row: ...
    def to_dict(self) -> dict[str, Any]: ...
    @property
    def expires(self) -> float | None: ...
    @property
    def id(self) -> int | str: ...
    @property
    def vector(self) -> NDArray[np.float32] | None: ...
    @property
    def vectors(self) -> _Named: ...
    @property
    def metadata(self) -> dict[str, Any] | None: ...
    @property
    def text(self) -> str | None: ...

@final
class Hit:
    def __new__(
        cls,
        id: int | str,
        score: float,
        distance: float | None,
        text: str | None,
        metadata: dict[str, Any] | None,
        vector: NDArray[np.float32] | None,
        vectors: _Named | None = None,
        highlights: list[tuple[int, int]] | None = None,
    ) -> Hit: ...
    def to_dict(self) -> dict[str, Any]: ...
    @property
    def highlights(self) -> list[tuple[int, int]] | None: ...
    @property
    def id(self) -> int | str: ...
    @property
    def score(self) -> float: ...
    @property
    def distance(self) -> float | None: ...
    @property
    def text(self) -> str | None: ...
    @property
    def metadata(self) -> dict[str, Any] | None: ...
    @property
    def vector(self) -> NDArray[np.float32] | None: ...
    @property
    def vectors(self) -> _Named: ...

@final
class Table:
    @property
    def name(self) -> str: ...
    @overload
    def get(self, key: _Bytes) -> bytes | None: ...
    @overload
    def get(self, key: _Bytes, default: _T) -> bytes | _T: ...
    def get_many(self, keys: Iterable[_Bytes]) -> list[bytes | None]: ...
    def range(
        self, start: _Bytes | None = None, end: _Bytes | None = None, reverse: bool = False
    ) -> Iterator[tuple[bytes, bytes]]: ...
    def prefix(self, prefix: _Bytes, reverse: bool = False) -> Iterator[tuple[bytes, bytes]]: ...
    def keys(self) -> Iterator[bytes]: ...
    def values(self) -> Iterator[bytes]: ...
    def items(self) -> Iterator[tuple[bytes, bytes]]: ...
    def __len__(self) -> int: ...
    def __bool__(self) -> bool: ...
    def __getitem__(self, key: _Bytes, /) -> bytes: ...
    def __setitem__(self, key: _Bytes, value: _Bytes, /) -> None: ...
    def __delitem__(self, key: _Bytes, /) -> None: ...
    def __contains__(self, key: _Bytes, /) -> bool: ...
    def __iter__(self) -> Iterator[bytes]: ...

@final
class Batch:
    def put(self, table: Table, key: _Bytes, value: _Bytes) -> None: ...
    def delete(
        self, target: Table | Collection, key: _Bytes | _Ids | None = None, *, where: _Where = None
    ) -> None: ...
    def add(
        self,
        collection: Collection,
        ids: _Ids,
        vectors: _Vectors | None = None,
        metadata: _Metadata | None = None,
        texts: _Texts | None = None,
        *,
        ttl: _Ttl = None,
    ) -> None: ...
    def __enter__(self) -> Batch: ...
    def __exit__(self, kind: object, value: object, traceback: object, /) -> None: ...

@final
class Snapshot:
    def table(self, name: str) -> Table: ...
    def collection(self, name: str, *, embed: _Embed = None) -> Collection: ...
    def close(self) -> None: ...
    def __enter__(self) -> Snapshot: ...
    def __exit__(self, *_exception: object) -> None: ...

@final
class Transaction:
    def table(self, name: str) -> Table: ...
    def collection(self, name: str, *, embed: _Embed = None) -> Collection: ...
    def commit(self) -> None: ...
    def rollback(self) -> None: ...
    def __enter__(self) -> Transaction: ...
    def __exit__(self, kind: object, value: object, traceback: object, /) -> None: ...
