"""Forks, signals, limits and kernels that refuse things."""

import platform
import signal
import sys

import calicodb
import pytest

MIB = 1 << 20

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it has no forks or signals")
only_linux = pytest.mark.skipif(sys.platform != "linux", reason="it uses Linux's own calls")


def test_a_forked_child_does_not_harm_the_parents_database(script):
    printed = script("""
        import gc, pathlib, sys
        db, temporary = calicodb.open("db", sync=False), calicodb.open()
        table = db.table("t")
        table[b"k"] = b"v"
        entries, transaction = iter(table), db.transaction()
        files = lambda: {path: path.read_bytes() for path in pathlib.Path("db").glob("checkpoint*")}
        before = files()
        if os.fork() == 0:
            for call in (lambda: next(entries), transaction.commit, temporary.tables):
                try:
                    call()
                except calicodb.ClosedError:
                    print("refused")
            db.close()
            del db, table, call, entries, transaction
            gc.collect()
            sys.exit()
        assert os.wait()[1] == 0 and files() == before
        table[b"later"] = b""
        db.check()
        print(list(table))
    """)
    assert printed == "refused\n" * 3 + "[b'k', b'later']\n"


def test_a_lock_dies_with_its_process(script, tmp_path):
    script(
        "db = calicodb.open('db'); db.table('t')[b'k'] = b'v'; os.kill(os.getpid(), 9)",
        -signal.SIGKILL,
    )
    with calicodb.open(tmp_path / "db") as db:
        assert db.table("t")[b"k"] == b"v"


@pytest.mark.parametrize(("rows", "dim", "atomic"), [(30_000, 16, True), (40_000, 1024, False)])
def test_ctrl_c_stops_a_build_and_leaves_a_valid_database(script, tmp_path, rows, dim, atomic):
    printed = script(f"""
        import signal
        # A shell starts its background jobs with this signal ignored.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        reports = []
        def interrupt_once(done, total):
            reports.append(done)
            if len(reports) == 1:
                os.kill(os.getpid(), signal.SIGINT)
        try:
            with calicodb.open("db") as db:
                vectors = np.random.default_rng(0).random(({rows}, {dim}), np.float32)
                docs = db.create_collection("c", {dim})
                docs.add(range({rows}), vectors, progress=interrupt_once)
        except KeyboardInterrupt:
            print(len(reports), reports[-1])
    """)
    reports, done = map(int, printed.split())
    assert reports <= 2 and done < rows
    with calicodb.open(tmp_path / "db") as db:
        db.check()
        ids = [row.id for row in db.collection("c")]
    assert ids == list(range(len(ids))) and (len(ids) == rows if atomic else 0 < len(ids) < rows)


REFUSE = """
    import ctypes, struct
    def refuse(call):
        code = [(0x20, 0, 0, 0), (0x15, 0, 1, call), (6, 0, 0, 0x50001), (6, 0, 0, 0x7FFF0000)]
        program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *op) for op in code))
        prctl = ctypes.CDLL(None).prctl
        assert prctl(38, 1, 0, 0, 0) == 0
        assert prctl(22, 2, struct.pack("HP", len(code), ctypes.addressof(program)), 0, 0) == 0
"""
WORK = """
    rows = np.random.default_rng(0).random((3000, 128))
    docs = db.create_collection("c", 128)
    docs.add(range(3000), rows, threads=1)
    print(docs.search(rows[:50], k=3)[0].tolist())
    db.check()
    print(db.stats()["io_engine"])
"""


@only_linux
@pytest.mark.skipif(platform.machine() not in ("x86_64", "aarch64"), reason="system call numbers")
def test_refusing_io_uring_gives_a_reported_fallback_with_the_same_answers(script):
    """The child refuses itself the calls, as Docker's seccomp profile would."""
    setup, enter = 425, 426
    expected = script(f"{REFUSE}\n    db = calicodb.open('a', '1MiB')\n{WORK}").splitlines()[0]
    for start in [
        f"refuse({setup}); db = calicodb.open('b', '1MiB')",
        f"db = calicodb.open('c', '1MiB'); refuse({enter})",
    ]:
        assert script(f"{REFUSE}\n    {start}\n{WORK}").splitlines() == [expected, "threads"]


@only_linux
def test_two_gigabytes_stay_within_a_small_budget(script):
    peak = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0], flush=True)"
    start = "db = calicodb.open('db', '64MiB', sync=False); rng = np.random.default_rng(0)\n"
    build = """
docs, table = db.create_collection("c", 1024, index="ivf"), db.table("t")
for first in range(0, 215_000, 250):
    docs.add(np.arange(first, first + 250), rng.random(1024) + rng.random((250, 1024)) / 4)
    table[str(first).encode()] = bytes(1 << 20)
"""
    use = """
assert db.stats()["stored_bytes"] > 2e9
db.check()
assert db.collection("c").search(rng.random((20, 1024)))[0].min() >= 0
"""
    baseline = int(script(f"np.random.default_rng(0)\n{peak}"))
    built = script(f"{start}{build}{peak}\nos.kill(os.getpid(), 9)", -signal.SIGKILL)
    for kilobytes in (built, script(start + use + peak)):
        assert (int(kilobytes) - baseline) * 1024 <= (64 + 48) * MIB
    script("import shutil; shutil.rmtree('db')")
