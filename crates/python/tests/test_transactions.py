"""Transactions, snapshots, and other processes beside the writer."""

import signal
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor

import calicodb
import pytest


def test_a_transaction_sees_its_own_writes_and_commits_or_is_undone_whole(db):
    docs = db.create_collection("docs", 2)
    for fails in (True, False):
        try:
            with db.transaction() as txn:
                table, own = txn.table("t"), txn.collection("docs")
                table[b"a"] = b"1"
                own.add([7], [[1, 1]])
                assert list(table.range()) == [(b"a", b"1")]
                assert (len(own), own.search([0, 0], k=1)[0].tolist()) == (1, [7])
                assert (b"a" in db.table("t"), len(docs)) == (False, 0)
                if fails:
                    raise KeyError
        except KeyError:
            pass
        assert (b"a" in db.table("t"), len(docs)) == (not fails, int(not fails))
        with pytest.raises(calicodb.ClosedError):
            table[b"b"] = b"late"


def test_rival_increments_are_never_lost(db):
    db.table("t")[b"n"] = b"0"

    def increment(_):
        while True:
            try:
                with db.transaction() as txn:
                    table = txn.table("t")
                    table[b"n"] = b"%d" % (int(table[b"n"]) + 1)
                return
            except calicodb.ConflictError:
                continue

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(increment, range(300)))
    assert db.table("t")[b"n"] == b"300"


def test_a_snapshot_keeps_one_moment_and_takes_no_writes(db):
    docs, table = db.create_collection("docs", 1), db.table("t")
    docs.add([1], [[1]])
    table[b"k"] = b"old"
    with db.snapshot() as view:
        docs.add([1, 2], [[9], [0]])
        table[b"k"] = b"new"
        ids, distances = view.collection("docs").search([0], k=1)
        assert (view.table("t")[b"k"], ids.tolist(), distances.tolist()) == (b"old", [1], [1])
        with pytest.raises(calicodb.ReadOnlyError):
            view.table("t")[b"k"] = b""
    with pytest.raises(calicodb.ClosedError):
        view.table("t")


def test_a_second_open_is_another_handle(tmp_path):
    first = calicodb.open(tmp_path, "8MiB")
    with calicodb.open(tmp_path) as second:
        second.table("t")[b"k"] = b"v"
    assert first.table("t")[b"k"] == b"v"
    for conflicting in ({"memory": "9MiB"}, {"sync": False}):
        with pytest.raises(ValueError, match=next(iter(conflicting))):
            calicodb.open(tmp_path, **conflicting)
    first.close()


def start(tmp_path, code):
    source = "import calicodb, numpy as np, sys, time\n" + textwrap.dedent(code)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = subprocess.Popen([sys.executable, "-uc", source], cwd=tmp_path, text=True, **pipes)
    assert process.stdout.readline() == "ready\n"
    return process


WRITER = """
    db = calicodb.open("db", "2MiB", sync=False, timeout=10)
    table, docs = db.table("t"), db.collection("docs")
    print("ready")
    for n in range(int(table.get(b"0", b"0")[:9]) + 1, 10**9):
        with db.batch() as batch:
            for key in range(40):
                batch.put(table, b"%d" % key, b"%09d" % n * 300)
            batch.add(docs, [n % 50, 100], np.full((2, 8), n), [{"n": n}] * 2)
        if n % 40 == 0:
            db.checkpoint()
        if n % 300 == 0:
            db.compact()
"""


def seen_whole(reader):
    with reader.snapshot() as view:
        (value,) = {value for _, value in view.table("t").range()} or {b"0"}
        n, docs = int(value[:9]), view.collection("docs")
        assert len(docs) == min(n, 50) + (n > 0)
        if n:
            assert set(docs.search([n] * 8, k=2, where={"n": n})[0].tolist()) == {n % 50, 100}
    return n


@pytest.mark.skipif(sys.platform == "win32", reason="it cannot stop a process")
def test_readers_see_whole_commits_while_either_side_is_killed_or_stopped(tmp_path):
    with calicodb.open(tmp_path / "db") as db:
        db.create_collection("docs", 8)
        db.table("t")
    reader, last = calicodb.open(tmp_path / "db", "2MiB", read_only=True), 0
    for turn in range(8):
        writer = start(tmp_path, WRITER)
        other = start(
            tmp_path,
            "view = calicodb.open('db', read_only=True).snapshot(); print('ready'); input()",
        )
        other.send_signal(signal.SIGSTOP)
        goal = last + 100
        while last < goal:
            assert writer.poll() is None
            reader.refresh()
            before, last = last, seen_whole(reader)
            assert last >= before
        writer.send_signal(signal.SIGSTOP)
        reader.check()
        writer.send_signal(signal.SIGCONT)
        reader.backup(tmp_path / f"copy{turn}")
        for process in (other, writer):
            process.kill()
            process.communicate()
        with calicodb.open(tmp_path / f"copy{turn}") as copy:
            copy.check()
            assert seen_whole(copy) >= last
    with calicodb.open(tmp_path / "db") as db:
        db.check()
        assert seen_whole(db) == seen_whole(reader)


def test_a_reader_catches_up_by_itself_within_a_second(tmp_path):
    code = "t = calicodb.open('db').table('t'); print('ready'); input(); t[b'k'] = b'v'; print()"
    writer = start(tmp_path, code + "; input()")
    table = calicodb.open(tmp_path / "db", read_only=True).table("t")
    print(file=writer.stdin, flush=True)
    writer.stdout.readline()
    time.sleep(1)
    assert table[b"k"] == b"v"
    writer.communicate("\n")
