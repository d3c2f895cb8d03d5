"""Times in filters compare as instants, whatever their type or spelling."""

from datetime import date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

TOKYO = timezone(timedelta(hours=9))
STORED = [
    "2024-02-29T23:59:59Z",
    "2024-03-01 15:00:00+09:00",
    "2024-03-01T12:00:00",
    "2024-03-01 15:00:00",
    "2024-03-02T08:59:59.999999999+09:00",
    "2024-03-02T00:00:00+00:00",
]


@pytest.fixture(params=[0, 100], ids=["scanned", "indexed"])
def passing(db, request):
    """Gives the positions in STORED that pass a test. Other rows make the collection large."""
    docs = db.create_collection("docs")
    docs.add(range(100, 100 + request.param))
    docs.add(range(6), metadata=[{"at": text} for text in STORED])
    assert [row.metadata["at"] for row in docs.get_many(range(6))] == STORED
    return lambda test: [row.id for row in docs.rows({"at": test})]


def test_an_instant_has_many_forms(passing):
    for noon in [
        "2024-03-01T12:00:00Z",
        "2024-03-01 21:00+09:00",
        datetime(2024, 3, 1, 12),
        datetime(2024, 3, 1, 21, tzinfo=TOKYO),
        np.datetime64("2024-03-01T12"),
        np.datetime64("2024-03-01T12:00", "ns"),
        np.array("2024-03-01T12:00", "M8[s]"),
        pd.Timestamp("2024-03-01 12:00"),
        pd.Timestamp("2024-03-01 21:00", tz=TOKYO),
    ]:
        assert passing({"$gte": noon}) == [2, 3, 4, 5]
        assert passing({"$gt": noon}) == [3, 4, 5]
        assert passing({"$lte": noon}) == [0, 1, 2]
        assert passing(noon) == passing({"$in": [noon]}) == [2]


def test_a_date_as_a_bound_is_its_whole_day(passing):
    for day in ["2024-03-01", date(2024, 3, 1), np.datetime64("2024-03-01")]:
        assert passing({"$lte": day}) == [0, 1, 2, 3, 4]
        assert passing({"$gte": day, "$lte": day}) == [1, 2, 3, 4]
        assert (passing({"$lt": day}), passing({"$gt": day})) == ([0], [5])


def test_nanoseconds_count(passing):
    last = "2024-03-01T23:59:59.999999999"
    for instant in [np.datetime64(last), pd.Timestamp(last), pd.Timestamp(last, tz="UTC")]:
        assert (passing(instant), passing({"$gt": instant})) == ([4], [5])
    for several in [np.array([last, "2024-03-01T15"], "M8[ns]"), pd.to_datetime([last])]:
        assert passing({"$in": several})[-1] == 4


def test_the_ends_of_the_calendar(passing):
    assert len(passing({"$gte": datetime.min, "$lte": datetime.max})) == 6
    assert len(passing({"$gte": date.min, "$lte": date.max})) == 6
    with pytest.raises(ValueError, match="years 1 to 9999"):
        passing({"$lt": np.datetime64("12000-01-01")})


def test_stored_times_of_every_type_compare(db):
    docs, noon = db.create_collection("docs"), datetime(2024, 3, 1, 12)
    times = [noon, datetime(2024, 3, 1, 21, tzinfo=TOKYO), np.datetime64(noon), pd.Timestamp(noon)]
    docs.add(range(4), metadata=[{"at": time} for time in times])
    assert docs.count({"at": "2024-03-01 13:00:00+01:00"}) == 4
    assert docs.count({"at": {"$gt": "2024-03-01 12:00:00Z"}}) == 0
