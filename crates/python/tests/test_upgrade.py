"""Opening a database of an older format."""

import _thread
import functools
import operator
import shutil
from pathlib import Path

import calicodb
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::calicodb.PerformanceWarning")


@pytest.fixture(params=["format-1", "format-2"])
def old(tmp_path, request):
    return shutil.copytree(Path(__file__).parents[2] / "db/tests" / request.param, tmp_path / "old")


def rows(path, **options):
    with calicodb.open(path, **options) as db:
        return {name: list(db.collection(name)) for name in db.collections()}


def test_an_upgrade_reports_its_progress_once(old):
    before, reports = rows(old, read_only=True), []
    assert rows(old, progress=lambda *report: reports.append(report)) == before
    assert reports == sorted(reports) and reports[-1][0] == reports[-1][1] > 0
    assert rows(old, progress=lambda *_: pytest.fail("there is nothing to upgrade")) == before
    with pytest.raises(TypeError, match="progress"):
        calicodb.open(old, progress="yes")


def test_an_exception_stops_an_upgrade(old, capsys):
    before = rows(old, read_only=True)
    with pytest.raises(ZeroDivisionError):
        calicodb.open(old, progress=lambda *_: 1 / 0)
    assert rows(old, progress=True) == before
    assert " of " in capsys.readouterr().err


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_stops_an_upgrade_that_nobody_watches(old):
    before, reports = rows(old, read_only=True), []
    # No Python code runs between these calls, so only `open` can notice the signal.
    calls = [_thread.interrupt_main, functools.partial(calicodb.open, str(old))]
    with pytest.raises(KeyboardInterrupt):
        list(map(operator.methodcaller("__call__"), calls))
    assert rows(old, progress=lambda *report: reports.append(report)) == before
    assert reports
