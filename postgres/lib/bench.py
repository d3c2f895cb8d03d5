"""Compares a patched server with an unpatched one. docs/benchmarks.md has the method."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import experiments
import vectors
from server import Server, hand_over

EXPERIMENTS = ["hnsw", "ivfflat", "scans", "pgbench"]


def prepare(server: Server, data: Path | None, with_lists: bool) -> None:
    server.create()
    print("loading and indexing the vectors", file=sys.stderr)
    settings = {
        "shared_buffers": "1GB",
        "maintenance_work_mem": "2GB",
        "wal_level": "minimal",
        "max_wal_senders": 0,
    }
    with server.running(experiments.COMMON | settings):
        server.sql("CREATE EXTENSION vector", "CREATE EXTENSION pg_prewarm")
        for table, file, rows in [("items", "base.npy", 100_000), ("queries", "queries.npy", 5000)]:
            vectors.load(
                server,
                table,
                vectors.read_npy(data / file, "f") if data else vectors.generate(rows, seed=rows),
            )
        server.sql("CREATE INDEX graph ON items USING hnsw (v vector_l2_ops)")
        if with_lists:
            server.sql(
                "CREATE TABLE listed AS TABLE items",
                "VACUUM (FREEZE, ANALYZE) listed",
                "CREATE INDEX lists ON listed USING ivfflat (v vector_l2_ops) WITH (lists = 1000)",
            )


def run(args: argparse.Namespace, folder: Path) -> None:
    folder.parent.mkdir(exist_ok=True)
    folder.mkdir(mode=0o700, exist_ok=True)
    hand_over(folder)
    baseline = Server((args.stock or args.prefix).resolve(), folder / "baseline")
    patched = Server(args.prefix.resolve(), folder / "patched")
    wanted = args.only or EXPERIMENTS
    if not patched.data.exists():
        prepare(baseline, args.data, with_lists=bool(args.keep) or "ivfflat" in wanted)
        subprocess.run(["cp", "--archive", baseline.data, patched.data], check=True)
        subprocess.run(["sync", "--file-system", folder], check=True)
    truth = []
    if args.data:
        ids, width = vectors.read_npy(args.data / "truth.npy", "q")
        truth = [set(map(int, ids[at : at + 10])) for at in range(0, len(ids), width)]
    bench = experiments.Bench(baseline, patched, truth, args.rounds, args.json)
    for name in wanted:
        getattr(experiments, name)(bench)


def main() -> None:
    parser = argparse.ArgumentParser(prog="postgres/bench", description=__doc__)
    parser.add_argument("--prefix", type=Path, required=True, help="a patched installation")
    parser.add_argument(
        "--stock", type=Path, help="an unpatched one; else buffer_translation = hash"
    )
    parser.add_argument("--data", type=Path, help="a folder from make_dataset.py; else generated")
    parser.add_argument("--only", choices=EXPERIMENTS, action="append")
    parser.add_argument("--rounds", type=int, choices=range(1, 10), default=5)
    parser.add_argument(
        "--keep", type=Path, help="keep the loaded databases here, for the next run"
    )
    parser.add_argument("--json", action="store_true")
    args = parser.parse_args()
    for prefix in filter(None, [args.prefix, args.stock]):
        if not (prefix / "bin/postgres").exists():
            parser.error(f"{prefix} has no server; postgres/build installs one")
    with tempfile.TemporaryDirectory(dir="/var/tmp") as scratch:
        run(args, args.keep.resolve() / "calico-servers" if args.keep else Path(scratch))


if __name__ == "__main__":
    main()
