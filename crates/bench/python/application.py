"""Measure the queries that an application sends: string ids, filters, words, and hits with texts.

    queries      each kind of query from disk, and with --lancedb beside LanceDB
    load         loading the rows in a tenth of the vectors' size, and with ample memory
    partitions   400 tenants, of which 8 are active, in a hundredth
    memory       integer ids alone and words alone, with everything in memory
    small        5,000 collections of one row

The databases stay in the scratch folder. A later run replaces them, unless it has --reuse.
Needs: apt-get install wordnet-base
       pip install . faiss-cpu lancedb
       and a set from make_dataset.py
"""

import argparse
import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import calicodb
import numpy as np
from application_rows import (
    INTS,
    KINDS,
    PARTITION,
    WORDS,
    Id,
    Kind,
    Query,
    Rows,
    exact_answers,
    make_queries,
    zipf_tenants,
)
from application_stores import (
    COLLECTION,
    Calico,
    LanceDb,
    Sample,
    Setting,
    Store,
    load_calico,
    load_lancedb,
)

MIB = 1 << 20
TURNS = 5
# The set's first queries tune, the next warm the cache, and those after them are timed.
TUNING = slice(0, 500)
WARM_UP = slice(500, 1500)
# LanceDB is slow to ask, and needs only its indexes in its cache, so it gets this part of both.
PEER_PART = slice(0, 150)
PARTITIONS = 400
ACTIVE_PARTITIONS = 8

# Runs in a new process that imports nothing else.
OPEN_SMALL = """
import json, os, sys, time
import calicodb, numpy

def resident():
    return int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGE_SIZE")

before = resident()
start = time.perf_counter()
with calicodb.open(sys.argv[1]) as db:
    db.collection(sys.argv[2]).get(sys.argv[3]).text
    print(json.dumps([time.perf_counter() - start, before, resident()]))
"""


@dataclass
class Entrant:
    """One system that answers one kind of query, and what its timed turns have measured."""

    kind: Kind
    store: Store
    setting: Setting
    queries: Sequence[Query]
    found: list[Sequence[Id]] = field(default_factory=list)
    rates: list[float] = field(default_factory=list)
    cpu_seconds: float = 0.0

    @property
    def rate(self) -> float:
        return statistics.median(self.rates)

    def take_turn(self, turn: int) -> None:
        count = len(self.queries)
        some = self.queries[turn * count // TURNS : (turn + 1) * count // TURNS]
        cpu_start = time.process_time()
        start = time.perf_counter()
        self.found += map(self.setting.search, some)
        self.rates.append(len(some) / (time.perf_counter() - start))
        self.cpu_seconds += time.process_time() - cpu_start


class Run:
    """The rows and the options of one experiment."""

    def __init__(self, args: argparse.Namespace, partitions: int | None = None) -> None:
        vectors = np.load(args.data / "base.npy", mmap_mode="r")
        count = args.rows or len(vectors)
        if count > len(vectors):
            raise SystemExit(f"{args.data} has only {len(vectors)} rows")
        tenants = np.arange(count) % partitions if partitions else zipf_tenants(count)
        self.args = args
        self.rows = Rows(np.asarray(vectors[:count]), tenants)
        self.memory = self.share(args.share)
        # Twice what a graph takes at its fastest, and four times a row's text.
        self.ample_memory = max(1024 * MIB, count * (20 * self.rows.dim + 4096))
        print(f"{args.data.name}: {count} x {self.rows.dim}", flush=True)

    def share(self, share: int) -> int:
        return max(MIB, self.rows.vectors.nbytes // share)

    def database(self, name: str, load: Callable[[Path], float]) -> Path:
        """Loads the database, unless --reuse finds it. It gets its name once it is whole."""
        folder: Path = self.args.scratch / name
        if self.args.reuse and folder.exists():
            return folder
        with tempfile.TemporaryDirectory(dir=self.args.scratch) as parent:
            loaded = Path(parent) / name
            seconds = load(loaded)
            if folder.exists():
                shutil.rmtree(folder)
            loaded.rename(folder)
        print(f"{name}: loaded in {seconds:.1f} s, {files_and_size(folder)}", flush=True)
        return folder

    def loader(self, memory: int, records: bool = True, **settings: str) -> Callable[[Path], float]:
        return lambda folder: load_calico(
            folder, self.rows, memory, self.args.call, records=records, **settings
        )

    def queries(self, kind: Kind, askers: Sequence[int] | None = None) -> list[Query]:
        vectors = np.load(self.args.data / "queries.npy")
        most = len(vectors) - WARM_UP.stop
        if not TURNS <= self.args.queries <= most:
            raise SystemExit(f"--queries must be from {TURNS} to {most} for {self.args.data}")
        return make_queries(self.rows, kind, vectors[: WARM_UP.stop + self.args.queries], askers)

    def sample(self, kind: Kind, store: Store, queries: Sequence[Query]) -> Sample:
        """Each system fuses in its own way, so with words its own best answer counts as right."""
        if kind.words:
            search = store.most_thorough().search
            return Sample(queries, [set(search(query)) for query in queries])
        cache = self.args.scratch / "exact-answers"
        return Sample(queries, exact_answers(self.rows, kind, queries, cache))

    def enter(self, kind: Kind, store: Store, queries: Sequence[Query]) -> Entrant:
        """Tunes the store and warms its cache."""
        part = slice(None) if isinstance(store, Calico) else PEER_PART
        if isinstance(store, Calico) and (self.args.ef or self.args.default_ef or not kind.vector):
            setting = store.at(self.args.ef if kind.vector else None)
        else:
            setting = store.tune(self.sample(kind, store, queries[TUNING][part]))
        for query in queries[WARM_UP][part]:
            setting.search(query)
        return Entrant(kind, store, setting, queries[WARM_UP.stop :])

    def race(self, entrants: Sequence[Entrant]) -> None:
        """Times the entrants in turns, prints a line for each, and closes their stores."""
        reads_before = [entrant.store.pages_read() for entrant in entrants]
        for turn in range(TURNS):
            for entrant in entrants:
                entrant.take_turn(turn)
        own = {one.kind: one.rate for one in entrants if isinstance(one.store, Calico)}
        print_line(
            "ten hits", "system", "setting", "pages", "a second", "CPU us", "recall", "ratio"
        )
        for entrant, before in zip(entrants, reads_before, strict=True):
            count = len(entrant.queries)
            after = entrant.store.pages_read()
            pages = "" if before is None or after is None else f"{(after - before) / count:.1f}"
            recall = ""
            if entrant.kind.vector:
                sample = self.sample(entrant.kind, entrant.store, entrant.queries)
                recall = f"{sample.recall(entrant.found):.3f}"
            ratio = ""
            if not isinstance(entrant.store, Calico):
                ratio = f"Calico is {own[entrant.kind] / entrant.rate:.1f}x"
            elif INTS in own and entrant.kind != INTS and entrant.kind.vector:
                ratio = f"{entrant.rate / own[INTS]:.2f} of integer ids"
            print_line(
                entrant.kind.title,
                type(entrant.store).__name__,
                entrant.setting.name,
                pages,
                f"{entrant.rate:.0f}",
                f"{entrant.cpu_seconds / count * 1e6:.0f}",
                recall,
                ratio,
            )
            entrant.store.close()


def print_line(*cells: str) -> None:
    line = "{:<24} {:<8} {:<21} {:>7} {:>9} {:>7} {:>7}  {}".format(*cells)
    print(line.rstrip(), flush=True)


def files_and_size(folder: Path) -> str:
    files = [path.stat() for path in folder.rglob("*") if path.is_file()]
    size = sum(file.st_size for file in files) / MIB
    allocated = sum(file.st_blocks for file in files) * 512 / MIB
    return f"{len(files)} files of {size:.0f} MiB, which take {allocated:.0f} MiB on disk"


def queries(args: argparse.Namespace) -> None:
    run = Run(args)
    print(f"memory: {run.memory / MIB:.1f} MiB", flush=True)
    folders = {}
    if INTS in args.only:
        folders["int"] = run.database("vectors.calico", run.loader(run.memory, records=False))
    if set(args.only) - {INTS}:
        folders["str"] = folders["record"] = run.database("rows.calico", run.loader(run.memory))
    if args.lancedb:
        peer = run.database("rows.lancedb", partial(load_lancedb, rows=run.rows, memory=run.memory))
    entrants = []
    for kind in args.only:
        asked = run.queries(kind)
        store = Calico(folders[kind.returns], run.rows, run.memory, kind)
        entrants.append(run.enter(kind, store, asked))
        if args.lancedb and kind.returns == "record":
            entrants.append(run.enter(kind, LanceDb(peer, run.rows, run.memory, kind), asked))
    run.race(entrants)


def load(args: argparse.Namespace) -> None:
    run = Run(args)
    seconds = []
    for memory in (run.memory, run.ample_memory):
        with tempfile.TemporaryDirectory(dir=args.scratch) as folder:
            seconds.append(run.loader(memory)(Path(folder)))
            with calicodb.open(folder, memory, read_only=True) as db:
                index = db.collection(COLLECTION).settings["index"]
            size = files_and_size(Path(folder))
        print(f"in {memory / MIB:.0f} MiB: {seconds[-1]:.1f} s, {index}, {size}", flush=True)
    print(f"the first load takes {seconds[0] / seconds[1]:.2f}x as long as the second")


def partitions(args: argparse.Namespace) -> None:
    settings: dict[str, Any] = {} if args.unpartitioned else {"partition_by": "tenant"}
    try:
        with calicodb.open() as db:
            db.create_collection(COLLECTION, 1, **settings)
    except TypeError as error:
        raise SystemExit(f"{error}: --unpartitioned runs without it") from error
    run = Run(args, PARTITIONS)
    if len(run.rows) < PARTITIONS:
        raise SystemExit(f"{PARTITIONS} partitions need at least as many rows")
    load_memory = run.share(args.load_share or args.share)
    print(f"memory: {run.memory / MIB:.1f} MiB, and {load_memory / MIB:.1f} MiB for a load")
    name = "unpartitioned.calico" if args.unpartitioned else "partitions.calico"
    folder = run.database(name, run.loader(load_memory, True, **settings))
    asked = run.queries(PARTITION, range(0, PARTITIONS, PARTITIONS // ACTIVE_PARTITIONS))
    run.race([run.enter(PARTITION, Calico(folder, run.rows, run.memory, PARTITION), asked)])


def memory(args: argparse.Namespace) -> None:
    run = Run(args)
    print(f"memory: {run.ample_memory / MIB:.0f} MiB", flush=True)
    entrants = []
    for kind in args.only:
        name = "rows-ample.calico" if kind == WORDS else "vectors-ample.calico"
        folder = run.database(name, run.loader(run.ample_memory, records=kind == WORDS))
        store = Calico(folder, run.rows, run.ample_memory, kind)
        entrant = run.enter(kind, store, run.queries(kind))
        # Here alone the timed queries are asked twice, so that every page they need is in memory.
        for query in entrant.queries:
            entrant.setting.search(query)
        entrants.append(entrant)
    run.race(entrants)


def small(args: argparse.Namespace) -> None:
    run = Run(args)
    rows = run.rows

    def load_collections(folder: Path) -> float:
        start = time.perf_counter()
        with calicodb.open(folder) as db:
            for row in range(len(rows)):
                docs = db.create_collection(f"user-{row}", rows.dim, id_type="str")
                docs.add(
                    [rows.id(row)], [rows.vectors[row]], [rows.metadata(row)], [rows.text(row)]
                )
        return time.perf_counter() - start

    folder = run.database(f"small-{len(rows)}.calico", load_collections)
    command = [sys.executable, "-c", OPEN_SMALL, str(folder), "user-0", rows.id(0)]
    openings = [json.loads(subprocess.check_output(command)) for _ in range(TURNS)]
    seconds, before, after = np.median(openings, axis=0)
    print(f"opening, and reading one row: {seconds:.2f} s")
    print(f"resident: {after / MIB:.0f} MiB, of which {before / MIB:.0f} MiB before opening")
    print(files_and_size(folder))


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is less than 1")
    return int(text)


def add_only(parser: argparse.ArgumentParser, kinds: Sequence[Kind]) -> None:
    known = [kind.name for kind in kinds]

    def chosen(text: str) -> list[Kind]:
        names = text.split(",")
        if unknown := [name for name in names if name not in known]:
            raise argparse.ArgumentTypeError(f"{unknown[0]!r} is none of {', '.join(known)}")
        return [kind for kind in kinds if kind.name in names]

    parser.add_argument("--only", type=chosen, default=kinds, help=f"some of {','.join(known)}")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    experiments = parser.add_subparsers(required=True, dest="name")
    commands = {}
    for experiment in (queries, load, partitions, memory, small):
        command = commands[experiment] = experiments.add_parser(experiment.__name__)
        command.set_defaults(experiment=experiment, share=10)
        command.add_argument("data", type=Path, help="a folder from make_dataset.py")
        command.add_argument("scratch", type=Path, help="a folder on the disk to measure")
        command.add_argument("--rows", type=positive, help="use only the set's first rows")
        if experiment is not small:
            command.add_argument("--call", type=positive, default=1000, help="rows in one `add`")
        if experiment is not load:
            command.add_argument("--reuse", action="store_true", help="keep earlier databases")
        if experiment in (queries, load, partitions):
            command.add_argument("--share", type=positive, help="memory is the vectors over this")
        if experiment in (queries, partitions, memory):
            command.add_argument("--queries", type=positive, default=1000, help="how many to time")
            effort = command.add_mutually_exclusive_group()
            effort.add_argument("--ef", type=positive, help="do not tune Calico, and pass this")
            effort.add_argument("--default-ef", action="store_true", help="or pass no `ef`")
    add_only(commands[queries], KINDS)
    commands[queries].add_argument("--lancedb", action="store_true", help="also measure LanceDB")
    commands[partitions].set_defaults(share=100)
    commands[partitions].add_argument("--load-share", type=positive, help="--share for the load")
    commands[partitions].add_argument(
        "--unpartitioned", action="store_true", help="leave out `partition_by`"
    )
    add_only(commands[memory], (INTS, WORDS))
    commands[memory].set_defaults(queries=5000)
    commands[small].set_defaults(rows=5000)
    return parser.parse_args()


def main() -> None:
    args = parse_arguments()
    args.scratch.mkdir(parents=True, exist_ok=True)
    args.experiment(args)


if __name__ == "__main__":
    main()
