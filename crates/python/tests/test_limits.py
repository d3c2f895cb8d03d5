"""A process that is short of descriptors or memory, and a host that must not be disturbed."""

import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it uses Linux's own calls")


def test_many_threads_and_collections_need_few_descriptors(script):
    code = """
        import resource
        from concurrent.futures import ThreadPoolExecutor
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
        rng = np.random.default_rng(0)
        with calicodb.open("db", "2MiB", sync=False) as db:
            every = [db.create_collection(str(n), 64, index="hnsw") for n in range(80)]
            for docs in every:
                docs.add(range(100), rng.random((100, 64)))
            db.checkpoint()
            queries = rng.random((40, 64))
            with ThreadPoolExecutor(40) as threads:
                list(threads.map(lambda docs: docs.search(queries, threads=2), every))
            db.check()
            print(len(os.listdir("/proc/self/fd")))
    """
    assert int(script("import warnings; warnings.simplefilter('ignore')\nif 1:" + code)) <= 110


def test_a_checkpoint_without_descriptors_stops_nothing(script):
    code = """
        import resource, threading
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))
        db = calicodb.open("db")
        table = db.table("t")
        for seconds in (0.3, 4):
            table[b"before"], taken = b"", []
            try:
                while True:
                    taken.append(os.dup(0))
            except OSError:
                timer = threading.Timer(seconds, lambda: [os.close(fd) for fd in taken])
                timer.start()
            try:
                db.checkpoint()
            except calicodb.StorageError:
                print("refused", seconds)
            timer.join()
            table[b"after"] = b""
            db.check()
    """
    assert script(code) == "refused 4\n"


def test_compacting_or_reindexing_without_descriptors_stops_nothing(script):
    code = """
        import resource
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))
        db = calicodb.open("db")
        docs = db.create_collection("c", 8)
        docs.add(range(500), np.random.default_rng(0).random((500, 8)))
        for call in (db.compact, lambda: docs.reindex("flat")):
            docs.delete([len(docs) - 1])
            taken = []
            try:
                while True:
                    taken.append(os.dup(0))
            except OSError:
                pass
            try:
                call()
            except calicodb.StorageError:
                print(docs.settings["index"])
            [os.close(fd) for fd in taken]
            docs.add([0], np.ones((1, 8)))
        db.check()
        db.close()
    """
    assert script(code) == "hnsw\nhnsw\n"


@pytest.mark.parametrize(("spare", "outcome"), [(30, "refused"), (80, "12000"), (150, "12000")])
def test_little_address_space_is_enough_or_opening_fails(script, spare, outcome):
    printed = script(f"""
        import resource
        vectors = np.random.default_rng(0).random((12_000, 64), np.float32)
        texts = [f"a w{{n}}" for n in range(12_000)]
        cap = int(open("/proc/self/statm").read().split()[0]) * os.sysconf("SC_PAGE_SIZE")
        resource.setrlimit(resource.RLIMIT_AS, (cap + ({spare} << 20),) * 2)
        try:
            db = calicodb.open("db", "4MiB", threads=2)
        except MemoryError as error:
            print("refused" if "ulimit -v" in str(error) else error)
        else:
            db.create_collection("c", 64).add(range(12_000), vectors, texts=texts)
            print(len(db.collection("c")))
    """)
    assert printed == f"{outcome}\n"


@pytest.mark.parametrize("rows", [1, 64])
def test_texts_of_many_different_words_stay_within_the_margin(script, rows):
    printed = script(f"""
        words = [f"{{n:x}}" for n in range(1_200_000)]
        texts = [" ".join(words[at::{rows}]) for at in range({rows})]
        def megabytes(name):
            return int(open("/proc/self/status").read().split(name)[1].split()[0]) >> 10
        db = calicodb.open("db", "64MiB", sync=False)
        docs, before = db.create_collection("c", 2), megabytes("VmRSS:")
        with open("/proc/self/clear_refs", "w") as peak:
            peak.write("5")
        docs.add(range({rows}), np.ones(({rows}, 2)), texts=texts)
        assert len(docs.query(text="fffff")) == 1
        docs.delete(range({rows}))
        print(megabytes("VmHWM:") - before)
    """)
    assert int(printed) <= 64 + 48 + 16


def test_a_search_from_disk_does_not_interrupt_the_next_wait(script):
    code = """
        import ctypes, select, time, warnings
        warnings.simplefilter("ignore")
        rng = np.random.default_rng(0)
        with calicodb.open("db", sync=False) as db:
            docs = db.create_collection("c", 128, index="hnsw")
            docs.add(range(30_000), rng.random((30_000, 128)))
        docs = calicodb.open("db", "1MiB").collection("c")
        poll, events, wait = select.epoll(), (ctypes.c_char * 16)(), ctypes.CDLL(None).epoll_wait
        # The kernel interrupts once more, as it takes the first opening's rings down.
        time.sleep(1)
        interrupted = 0
        for query in rng.random((100, 128)):
            docs.search(query, k=1, ef=1)
            interrupted += wait(poll.fileno(), events, 1, 5) < 0
        print(interrupted)
    """
    assert script(code) == "0\n"
