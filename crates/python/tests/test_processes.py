"""Several processes that write: what each sees when another leaves, stops or forks."""

import concurrent.futures
import contextlib
import os
import signal
import stat
import subprocess
import sys
import threading
import time

import calicodb
import numpy as np
import pytest
from conftest import Other

unix = pytest.mark.skipif(sys.platform == "win32", reason="it has no forks or signals")


@pytest.fixture
def other(tmp_path):
    """Starts a process that has the database open as `db`."""
    with contextlib.ExitStack() as stack:
        yield lambda options="", path="db": stack.enter_context(Other(tmp_path / path, options))


def test_each_process_sees_the_others_writes_and_settings_at_once(other, tmp_path):
    holder, third = other(), other()
    with calicodb.open(tmp_path / "db") as db:
        docs = db.create_collection("docs", dim=2)
        for turn, process in enumerate([holder, third] * 3):
            process(f"db.collection({docs.name!r}).add_vector('v{turn}', dim=1)")
            docs.add([turn], {f"v{turn}": [[1]]})
            assert process(f"len(db.collection({docs.name!r}))") == turn + 1
            process(f"db.rename_collection({docs.name!r}, 'name{turn}')")
            assert docs.name == f"name{turn}"
        table = db.table("t")
        third("db.drop_table('t'), db.table('t').name, db.drop_collection('name5')")
        holder("db.create_collection('docs', dim=2).name")
        for call in (lambda: table.get(b"k"), lambda: len(docs)):
            with pytest.raises(calicodb.NotFoundError):
                call()


@pytest.mark.parametrize("leave", [Other.kill, Other.exit, lambda it: it("db.close()")])
def test_a_client_takes_over_and_its_handles_go_on(other, tmp_path, leave):
    holder = other()
    with calicodb.open(tmp_path / "db") as db:
        docs, table = db.create_collection("docs", dim=2), db.table("t")
        docs.add(range(100), [[n, 0] for n in range(100)])
        batch, rows = db.batch(), iter(docs)
        batch.put(table, b"batch", b"")
        transaction, reading, view = db.transaction(), db.transaction(), db.snapshot()
        transaction.table("t")[b"undone"] = b""
        assert next(rows).id == 0 and len(view.collection("docs")) == 100
        assert db.stats()["process"] == holder.pid
        leave(holder)

        with batch:
            assert docs.delete([0, 1, 1000]) == 2
        assert db.stats()["process"] == os.getpid()
        with pytest.raises(calicodb.ConflictError, match="Nothing was changed"):
            transaction.commit()
        reading.commit()
        for call in (lambda: view.table("t"), lambda: list(rows)):
            with pytest.raises(calicodb.ExpiredError):
                call()
        assert list(table) == [b"batch"] and other()("len(db.collection('docs'))") == 98


@unix
def test_a_write_under_way_when_the_holder_is_killed_takes_effect_once(other, tmp_path, rng):
    holder = other()
    with calicodb.open(tmp_path / "db") as db:
        docs = db.create_collection("docs", dim=32, index="hnsw")
        reports = []

        def kill_midway(done, total):
            reports.append(done)
            if 0 < done < total:
                holder.kill()

        docs.add(range(9000), rng.random((9000, 32)), threads=1, progress=kill_midway)
        assert holder.has_ended() and reports[-1] == 9000 and len(docs) == 9000
        db.check()


@unix
@pytest.mark.usefixtures("ctrl_c")
def test_a_stopped_holder_is_named_and_ctrl_c_ends_the_wait(other, tmp_path):
    holder = other()
    with calicodb.open(tmp_path / "db", timeout=1) as db, calicodb.open(tmp_path / "db") as patient:
        table, transaction = db.table("t"), db.transaction()
        inside, waiting = transaction.table("t"), patient.table("t")
        holder.signal(signal.SIGSTOP)
        with pytest.raises(calicodb.LockedError, match=f"process {holder.pid} .* may still take"):
            table[b"k"] = b"abandoned"
        with pytest.raises(calicodb.LockedError, match="Nothing was changed"):
            inside[b"k"] = b""
        with pytest.raises(calicodb.LockedError, match=f"process {holder.pid} "):
            calicodb.open(tmp_path / "db", timeout=1)
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
            waiting[b"k"] = b"interrupted"
        threading.Timer(0.2, holder.signal, (signal.SIGCONT,)).start()
        assert waiting.get(b"k") is None
        with pytest.raises(calicodb.ClosedError):
            transaction.commit()


@unix
def test_a_page_of_rows_from_a_stopped_holder_is_an_error(other, tmp_path):
    holder = other()
    with calicodb.open(tmp_path / "db", timeout=1) as db:
        docs = db.create_collection("docs")
        docs.add(range(9), texts=[""] * 9)
        holder.signal(signal.SIGSTOP)
        with pytest.raises(calicodb.LockedError):
            docs.rows(offset=3)


def test_answers_that_are_too_large_for_one_message_come_in_parts(other, tmp_path):
    other()
    with calicodb.open(tmp_path / "db") as db:
        table, docs = db.table("t"), db.create_collection("docs")
        table[b"k"] = value = bytes(5 << 20)
        docs.add([1], texts=[" " * (5 << 20)])
        assert table.get_many([b"k", b"x"] * 9) == [value, None] * 9
        assert [len(row.text) for row in docs.get_many([1] * 9)] == [5 << 20] * 9
        assert table.get_many([b"x"] * 9999 + [b"k"]) == [None] * 9999 + [value]


def test_threads_that_wait_for_a_new_holder_do_not_block_each_other(other, tmp_path):
    holder = other()
    with calicodb.open(tmp_path / "db") as db:
        docs, done = db.create_collection("docs", dim=1), threading.Event()
        docs.add([1], [[1]])

        def ask():
            while not done.is_set():
                assert docs.dim == 1 and docs.query([0])[0].id == 1

        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            asking = [pool.submit(ask) for _ in range(4)]
            for _ in range(3):
                successor = other()
                holder.kill()
                holder = successor
            done.set()
            assert [thread.result() for thread in asking] == [None] * 4


def test_a_call_may_take_longer_than_the_timeout(other, tmp_path, rng):
    other("threads=1")
    with calicodb.open(tmp_path / "db", timeout=1) as db:
        docs, count, took = db.create_collection("docs", dim=64, index="hnsw", m=64), 2000, 0
        while took < 3:
            begun, count = time.monotonic(), 2 * count
            parts = np.array_split(np.arange(count), 3)
            with concurrent.futures.ThreadPoolExecutor(3) as pool:
                list(pool.map(docs.add, parts, [rng.random((len(ids), 64)) for ids in parts]))
            took = time.monotonic() - begun
        assert len(docs) == count


@unix
@pytest.mark.parametrize("how", ["SIGKILL", "SIGSTOP"])
def test_a_client_that_is_killed_or_stopped_holds_nobody_up(other, tmp_path, how):
    with calicodb.open(tmp_path / "db") as db:
        docs = db.create_collection("docs", dim=2)
        docs.add(range(500), [[0, 0]] * 500)
        client = other("timeout=1")
        client("(txn := db.transaction()).collection('docs').delete([1])")
        client("len((view := db.snapshot()).collection('docs'))")
        docs.add(range(500), [[1, 1]] * 500)
        assert db.stats()["snapshot_bytes"] > 0
        client.signal(getattr(signal, how))
        db.compact()
        deadline = time.monotonic() + 60
        while db.stats()["snapshot_bytes"]:
            assert time.monotonic() < deadline
            time.sleep(0.05)
        if how == "SIGSTOP":
            client.signal(signal.SIGCONT)
            assert client("txn.commit()") == "ConflictError"
            assert client("view.collection('docs')") == "ExpiredError"
            assert client("len(db.collection('docs'))") == 500
        assert len(docs) == 500


@unix
def test_a_forked_childs_handles_become_a_clients(script):
    printed = script("""
        import multiprocessing, time
        db = calicodb.open("db")
        table, docs, view = db.table("t"), db.create_collection("docs", dim=1), db.snapshot()
        parent = os.getpid()

        def write(n):
            docs.add([n], [[n]])
            table[b"%d" % n] = b""
            try:
                view.table("t")
            except calicodb.ClosedError:
                return db.stats()["process"] == parent

        with multiprocessing.get_context("fork").Pool(3) as pool:
            print(all(pool.map(write, range(30))), len(docs), len(table), flush=True)
        if os.fork():
            os._exit(0)
        while os.getppid() == parent:
            time.sleep(0.01)
        print(docs.delete([3]), db.stats()["process"] == os.getpid(), flush=True)
        if os.fork() == 0:
            print(len(docs), db.stats()["process"] == os.getppid(), flush=True)
            db.close()
            os._exit(0)
        os.wait()
        print(len(docs))
    """)
    assert printed == "True 30 30\n1 True\n29 True\n29\n"


def test_a_command_that_holds_the_database_leaves_it_to_a_server(tmp_path):
    rows = tmp_path / "rows.csv"
    rows.write_text("".join(f"{n % 97},{n % 89},{n}\n" for n in range(30_000)))
    command = [sys.executable, "-m", "calicodb", "import", tmp_path / "db", "docs", rows]
    with subprocess.Popen(command) as importing:
        while not (tmp_path / "db/checkpoint.a").exists():
            assert importing.poll() is None
            time.sleep(0.001)
        with calicodb.open(tmp_path / "db") as db:
            table, count = db.table("t"), 0
            while importing.poll() is None:
                count += 1
                table[b"%d" % count] = b""
            assert importing.returncode == 0 and db.stats()["process"] == os.getpid()
            assert (len(db.collection("docs")), len(table)) == (30_000, count)


def test_the_holders_memory_and_threads_count_and_a_client_gets_its_sync(other, tmp_path):
    other("memory='5MiB', threads=3, sync=False")
    with calicodb.open(tmp_path / "db", "64MiB", threads=1) as db:
        table, before = db.table("t"), db.stats()
        assert (before["memory_bytes"], before["threads"]) == (5 << 20, 3)
        for n in range(50):
            table[b"%d" % n] = b""
        assert db.stats()["log_syncs"] >= before["log_syncs"] + 50


def test_processes_that_number_rows_take_turns(other, tmp_path):
    processes = [other() for _ in range(3)]
    with calicodb.open(tmp_path / "db") as db:
        docs = db.create_collection("docs", dim=1)
        frame = "__import__('pyarrow').table({'vector': [[1.0]] * 5})"
        adding = f"[db.collection('docs').add_frame({frame}) for _ in range(40)][0]"
        for process in processes:
            process.send(adding)
        assert [process.receive() for process in processes] == [None] * 3
        assert len(docs) == 600


@unix
@pytest.mark.parametrize(("mode", "expected"), [(0o755, 0o600), (0o770, 0o620)])
def test_only_the_folders_writers_may_use_its_socket(other, tmp_path, mode, expected):
    folder = tmp_path / ("long" * 40) / "db"
    calicodb.open(folder).close()
    for path in [folder, *folder.iterdir()]:
        path.chmod(mode if path.is_dir() else mode & 0o666)
    with calicodb.open(folder) as db:
        db.table("t")[b"k"] = b"v"
        assert all(path.is_file() for path in folder.iterdir())
        assert other(path=folder)("db.table('t')[b'k']") == b"v"
        assert stat.S_IMODE((folder / "calico.socket").stat().st_mode) == expected
    assert not (folder / "calico.socket").exists()
