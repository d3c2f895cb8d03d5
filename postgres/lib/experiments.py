"""The experiments. Each compares a baseline server with a patched one, step by step."""

import json
import statistics
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

from server import Server, Settings

Steps = dict[str, Settings]

COMMON = {"autovacuum": "off", "max_wal_size": "20GB", "max_parallel_workers_per_gather": 0}
ARRAY = {"calico_scan_prefetch": "off", "hnsw.optimistic_reads": "off", "hnsw.prefetch": "off"}
SCAN_STEPS: Steps = {"array": ARRAY, "+ prefetch": {}}
HNSW_STEPS: Steps = {
    "array": ARRAY,
    "+ optimistic reads": {"hnsw.prefetch": "off"},
    "+ prefetch": {"hnsw.lookahead": "off"},
    "+ lookahead": {},
}
NEAREST = "SELECT id FROM {} ORDER BY v <-> (SELECT v FROM queries WHERE id = {}) LIMIT 10"


@dataclass
class Bench:
    baseline: Server
    patched: Server
    # Each query's nearest ten, if they are known.
    truth: list[set[int]]
    rounds: int
    json: bool

    def report(self, system: str, case: str, value: float, unit: str) -> None:
        line = {"experiment": "postgres", "system": system, "case": case}
        if self.json:
            print(json.dumps({**line, "value": value, "unit": unit}), flush=True)
        else:
            print(f"{case:<50} {system:<20} {value:>10.2f} {unit}", flush=True)

    @contextmanager
    def running(self, **settings: object) -> Iterator[None]:
        same = self.baseline.prefix == self.patched.prefix
        own = {"buffer_translation": "hash"} if same else {}
        with (
            self.baseline.running(COMMON | settings | own),
            self.patched.running(COMMON | settings),
        ):
            yield

    def everywhere(self, *statements: str) -> None:
        self.baseline.sql(*statements)
        self.patched.sql(*statements)

    def race(
        self, case: str, unit: str, steps: Steps, run: Callable[[Server, Settings, int], float]
    ) -> None:
        """Reports medians. The entrants take turns, and `run` is told the round."""
        entrants = {"baseline": (self.baseline, dict[str, object]())} | {
            name: (self.patched, dict(settings)) for name, settings in steps.items()
        }
        rates: dict[str, list[float]] = {name: [] for name in entrants}
        for round_ in range(self.rounds):
            for name, (server, settings) in entrants.items():
                rates[name].append(run(server, settings, round_))
        for name, samples in rates.items():
            rate = statistics.median(samples)
            ratio = rate / statistics.median(rates["baseline"])
            self.report(name, case, rate, unit if self.json else f"{unit}  {ratio:.2f}x")


def answers(server: Server, table: str, settings: Settings) -> list[list[int]]:
    nearest = NEAREST.format(table, "q")
    lines = server.sql(
        f"SELECT to_json(ARRAY({nearest})) FROM generate_series(0, 299) q", settings=settings
    )
    return [json.loads(line) for line in lines.splitlines()]


def tune(bench: Bench, table: str, knob: str, values: range) -> Settings:
    """The least effort that gives a recall of 0.95. Both servers must then give the same rows."""
    settings = {knob: 64}
    for value in values if bench.truth else ():
        settings = {knob: value}
        found = answers(bench.patched, table, settings)
        hits = sum(
            len(truth.intersection(ids)) for ids, truth in zip(found, bench.truth, strict=False)
        )
        if hits >= 9.5 * len(found):
            bench.report("both", f"{knob} = {value}", hits / 10 / len(found), "recall@10")
            break
        if value == values[-1]:
            raise SystemExit(f"no {knob} reaches the recall. Does --keep hold another data set?")
    if answers(bench.baseline, table, settings) != answers(bench.patched, table, settings):
        raise SystemExit("the servers give different rows")
    return settings


def search(
    table: str, effort: Settings, count: int, server: Server, settings: Settings, round_: int
) -> float:
    """One client sends one prepared statement for each query."""
    script = f"\\set q :q + 1\n{NEAREST.format(table, ':q')}"
    options = ["--protocol=prepared", f"--transactions={count}", f"--define=q={round_ * count}"]
    return server.pgbench(*options, settings={**effort, **settings}, script=script)


def hnsw(bench: Bench) -> None:
    with bench.running(shared_buffers="2GB"):
        bench.everywhere("SELECT pg_prewarm('items'), pg_prewarm('graph')")
        effort = tune(bench, "items", "hnsw.ef_search", range(40, 400, 8))
        steps = {name: settings for name, settings in HNSW_STEPS.items() if name != "+ lookahead"}
        bench.race("HNSW in memory", "queries/s", steps, partial(search, "items", effort, 500))
        pool = int(bench.patched.sql("SELECT pg_relation_size('graph') / 8192 / 10"))
    # A backend may pin its share of the pool, so fewer connections allow more reads at once.
    small = {"shared_buffers": pool, "effective_io_concurrency": 64, "max_connections": 20}
    run = partial(search, "items", effort, 15)
    with bench.running(**small, io_method="io_uring", debug_io_direct="data"):
        for server in (bench.baseline, bench.patched):
            run(server, {}, 100)
        # The steps share a pool, but it has forgotten a query long before the next step asks it.
        bench.race("HNSW, pool of a tenth, direct I/O", "queries/s", HNSW_STEPS, run)

    def cold(server: Server, settings: Settings, round_: int) -> float:
        server.empty_page_cache()
        return run(server, settings, round_)

    with bench.running(**small):
        bench.race("HNSW, pool of a tenth, buffered, cold cache", "queries/s", {"all": {}}, cold)
        bench.everywhere("SELECT pg_prewarm('items', 'read'), pg_prewarm('graph', 'read')")
        warm = partial(search, "items", effort, 100)
        bench.race("HNSW, pool of a tenth, buffered, warm cache", "queries/s", {"all": {}}, warm)


def ivfflat(bench: Bench) -> None:
    with bench.running(shared_buffers="2GB"):
        bench.everywhere("SELECT pg_prewarm('listed'), pg_prewarm('lists')")
        effort = tune(bench, "listed", "ivfflat.probes", range(16, 200, 4))
        bench.race(
            "IVFFlat in memory", "queries/s", SCAN_STEPS, partial(search, "listed", effort, 50)
        )


def scans(bench: Bench) -> None:
    def run(server: Server, settings: Settings, _: int) -> float:
        return 3 * server.pgbench(
            "--transactions=2", settings=settings, script="SELECT sum(n) FROM wide"
        )

    with bench.running(shared_buffers="4GB"):
        for width in (128, 1024, 6144):
            rows = 3 * 2**30 // 8192 * (8168 // (width + 28))
            bench.everywhere(
                "DROP TABLE IF EXISTS wide",
                "CREATE UNLOGGED TABLE wide (n int, padding text STORAGE PLAIN)",
                f"INSERT INTO wide SELECT generate_series(1, {rows}), repeat('x', {width - 8})",
                "VACUUM FREEZE wide",
            )
            bench.race(f"SUM over 3 GiB, rows of {width} bytes", "GiB/s", SCAN_STEPS, run)
        bench.everywhere("DROP TABLE wide")


def pgbench(bench: Bench) -> None:
    def run(script: str, server: Server, settings: Settings, _: int) -> float:
        return server.pgbench(
            f"--builtin={script}", "--protocol=prepared", "--client=2", "--time=2"
        )

    with bench.running(shared_buffers="1GB", synchronous_commit="off"):
        for server in (bench.baseline, bench.patched):
            server.pgbench("--initialize", "--scale=20")
            server.sql(
                "SELECT pg_prewarm('pgbench_accounts'), pg_prewarm('pgbench_accounts_pkey')",
                "CHECKPOINT",
            )
        for script in ("select-only", "tpcb-like"):
            bench.race(f"pgbench {script}", "transactions/s", {"all": {}}, partial(run, script))
