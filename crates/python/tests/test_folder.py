"""Who may use a database's folder, and what is left in it."""

import os
import signal
import stat
import sys

import calicodb
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it uses Linux's own calls")
NOBODY = 65534


def modes(folder):
    return {stat.S_IMODE(file.stat().st_mode) for file in folder.iterdir()}


@pytest.mark.parametrize(("folder_mode", "file_mode"), [(0o700, 0o600), (0o770, 0o660)])
def test_new_files_and_backups_take_the_databases_mode(tmp_path, folder_mode, file_mode):
    path, copy = tmp_path / "db", tmp_path / "backups" / "copy"
    calicodb.open(path).close()
    path.chmod(folder_mode)
    for file in path.iterdir():
        file.chmod(file_mode)
    with calicodb.open(path) as db:
        db.table("t")[b"k"] = b"v"
        db.backup(copy)
    assert modes(path) == modes(copy) == {file_mode}
    assert stat.S_IMODE(copy.stat().st_mode) == folder_mode


def test_the_backup_of_a_write_protected_database_can_be_written(tmp_path):
    path = tmp_path / "db"
    calicodb.open(path).close()
    for entry in [*path.iterdir(), path]:
        entry.chmod(0o500 if entry.is_dir() else 0o400)
    with calicodb.open(path, read_only=True) as db:
        db.backup(tmp_path / "copy")
    assert modes(tmp_path / "copy") == {0o600}
    path.chmod(0o700)


def test_files_are_no_more_open_than_their_folder_or_at_first_the_umask(tmp_path, script):
    for name, mode in [("private", 0o700), ("open", 0o777)]:
        (tmp_path / name).mkdir()
        (tmp_path / name).chmod(mode)
    script("""
        os.umask(0o027)
        for name in ("private", "open", None):
            with calicodb.open(name) as db:
                db.table("t")[b"k"] = b"v"
                db.backup(f"{name}.copy")
    """)
    found = [modes(tmp_path / name) for name in ("private", "open", "open.copy", "None.copy")]
    assert found == [{0o600}, {0o640}, {0o640}, {0o600}]


@pytest.mark.skipif(sys.platform != "linux" or os.geteuid() != 0, reason="it needs root")
def test_root_leaves_a_database_and_its_backup_to_their_owner(tmp_path):
    path, copy = tmp_path / "db", tmp_path / "copy"
    path.mkdir()
    os.chown(path, NOBODY, NOBODY)
    for _ in range(2):
        with calicodb.open(path) as db:
            db.table("t")[b"k"] = b"v"
            db.compact()
    with calicodb.open(path, read_only=True) as db:
        db.backup(copy)
    entries = [copy, *path.iterdir(), *copy.iterdir()]
    assert {(entry.stat().st_uid, entry.stat().st_gid) for entry in entries} == {(NOBODY, NOBODY)}


@pytest.mark.parametrize("sync", [True, False])
def test_a_writer_that_has_lost_the_folder_stops(script, tmp_path, sync):
    """Letting go of the lock stands in for a file system whose lock misses the other host."""
    printed = script(f"""
        import fcntl, subprocess, sys
        db = calicodb.open("db", sync={sync})
        table = db.table("t")
        for n in range(3000):
            table[b"first"] = bytes(200)
        for fd in map(int, os.listdir("/proc/self/fd")):
            if os.path.realpath(f"/proc/self/fd/{{fd}}") == os.path.realpath("db"):
                fcntl.flock(fd, fcntl.LOCK_UN)
        second = "db = calicodb.open('db'); db.table('t')['second'] = ''; os._exit(0)"
        subprocess.run([sys.executable, "-c", f"import calicodb, os; {{second}}"], check=True)
        for call in (lambda: table.__setitem__(b"late", b""), db.close):
            try:
                call()
            except calicodb.StorageError as error:
                print("another writer" in str(error))
    """)
    assert printed == "True\nTrue\n"
    with calicodb.open(tmp_path / "db") as db:
        db.check()
        assert list(db.table("t")) == [b"first", b"second"]


def test_a_child_that_outlives_its_parent_holds_no_lock(script, tmp_path):
    code = """
        import time
        db = calicodb.open("db")
        db.table("t")[b"k"] = b"v"
        if child := os.fork():
            print(child, flush=True)
            os.kill(os.getpid(), 9)
        os.closerange(1, 3)
        time.sleep(600)
    """
    child = int(script(code, -signal.SIGKILL))
    try:
        with calicodb.open(tmp_path / "db", timeout=10) as db:
            assert db.table("t")[b"k"] == b"v"
    finally:
        os.kill(child, signal.SIGKILL)


def test_a_temporary_database_leaves_nothing_even_if_it_is_killed(script, tmp_path):
    code = """
        os.environ["TMPDIR"] = os.getcwd()
        db = calicodb.open(memory="1MiB")
        for n in range(200):
            db.table(str(n))[b"k"] = bytes([n]) * 50_000
        db.check()
        assert all(db.table(str(n))[b"k"] == bytes([n]) * 50_000 for n in range(200))
        assert db.stats()["reads"] > 0 and len(os.listdir("/proc/self/fd")) < 20
        os.kill(os.getpid(), 9)
    """
    script(code, -signal.SIGKILL)
    assert list(tmp_path.iterdir()) == []


def test_no_file_has_a_name_that_cleaners_take(tmp_path):
    with calicodb.open(tmp_path) as db:
        db.table("t")[b"k"] = b"v"
        endings = {file.suffix for file in tmp_path.iterdir()}
    assert endings and not endings & {".log", ".tmp", ".lock", ".bak", ".old", ".wal"}
