"""Times in parts, without a year or run together, and a doubled hour at the edge of the replay."""

from datetime import datetime

import pytest
from series_files import actual, noted, stamps_from, text_of

from relaxopf.model.errors import InputError

HOURLY = {"day": {"horizon_s": 3600, "sample_s": 3600}}
SUNDAY = "2024-10-06 "


def in_parts(headings, spelling, start=datetime(2012, 3, 4), count=48, step_s=3600):
    """Numbers have no leading zeros. The wind counts the lines."""
    stamps = stamps_from(start, count, step_s, spelling)
    stamps = [",".join(p.lstrip("0") or "0" if p.isdigit() else p for p in s.split(",")) for s in stamps]
    return text_of(stamps).replace("time", headings, 1)


def counting(first, stop):
    return pytest.approx([line / 100 for line in range(first, stop)])


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize(
    ("headings", "spelling"),
    [
        ("Year,Month,Day,Hour,Minute", "%Y,%m,%d,%H,%M"),
        ("YEAR,MO,DY,HR", "%Y,%m,%d,%H"),
        ("day,month,year,hour,min,sec", "%d,%m,%y,%H,%M,%S"),
        ("Hour,Minute,Month,Day,Year", "%H,%M,%m,%d,%Y"),
        ("Jahr,Monat,Tag,Stunde", "%Y,%b,%d,%H"),
    ],
)
def test_headings_name_the_parts(read, headings, spelling, named):
    series = {"time": headings.split(",")} if named else {}
    timeline = read(in_parts(headings, spelling), series, HOURLY, date="2012-03-05")
    assert (timeline.start, actual(timeline)) == ("2012-03-05T00:00:00", counting(24, 48))


@pytest.mark.parametrize(
    ("headings", "spelling"), [("Date,Hour,Minute", "%Y-%m-%d,%H,%M"), ("Month,Day,Time", "%m,%d,%H:%M")]
)
def test_parts_beside_a_whole_date_or_time_of_day(read, headings, spelling):
    text = in_parts(headings, spelling, count=6, step_s=300)
    timeline = read(text, {"time": headings.split(",")}, date="2012-03-04")
    assert (timeline.start, actual(timeline)) == ("2012-03-04T00:00:00", counting(0, 6))


@pytest.mark.parametrize("series", [{}, {"time": [1, 2, 3], "time_format": "%m %d %H"}])
@pytest.mark.parametrize(
    ("year", "second_day"), [(2023, "2023-03-01"), (2024, "2024-02-29"), (2023, "2024-03-01")]
)
def test_a_typical_year_replays_whole_or_by_the_day(read, series, year, second_day):
    text = in_parts("Month,Day,Hour", "%m,%d,%H", datetime(year, 2, 28))
    whole, day = read(text, series, HOURLY), read(text, series, HOURLY, date=second_day)
    assert (whole.start, actual(whole)) == (None, counting(0, 48)) and noted(whole, "--date")
    assert (day.start, actual(day)) == (f"{second_day}T00:00:00", counting(24, 48))


def test_months_of_different_years_need_the_year_left_out(read):
    text = text_of(["2009,1,31,23", "1998,2,1,0", "1998,2,1,1", "1998,2,1,2"]).replace(
        "time", "Year,Month,Day,Hour"
    )
    with pytest.raises(InputError, match=r'series\.time = \["Month", "Day", "Hour"\]'):
        read(text, {}, HOURLY)
    assert actual(read(text, {"time": ["Month", "Day", "Hour"]}, HOURLY)) == counting(0, 4)


@pytest.mark.parametrize("key", [{"stamps": "end"}, {"period": "Hour"}])
def test_hours_from_one_need_a_key(read, key):
    text = text_of(f"7,{day},{hour}" for day in (1, 2) for hour in range(1, 25)).replace(
        "time", "Month,Day,Hour"
    )
    with pytest.raises(InputError, match=r"line 25: .*from 1 to 24.*series\.period"):
        read(text, {}, HOURLY)
    assert actual(read(text, key, HOURLY)) == counting(0, 48)
    assert actual(read(text, key, HOURLY, date="2023-07-02")) == counting(24, 48)


@pytest.mark.parametrize("headings", ["a,b,c", "Month,Day,Slot"])
def test_parts_that_no_heading_names_need_a_format(read, headings):
    with pytest.raises(InputError, match=r"Say what each column holds with series\.time_format"):
        read(in_parts(headings, "%m,%d,%H", datetime(2023, 1, 1)), {"time": [1, 2, 3]}, HOURLY)


@pytest.mark.parametrize("spelling", ["%Y%m%d:%H%M", "%Y%m%d_%H%M%S", "%Y%m%d-%H%M", "%Y%m%d:%H%MZ"])
def test_a_date_and_a_time_run_together(read, spelling):
    text = text_of(stamps_from(datetime(2019, 7, 1, 9, 10), 3, 3600, spelling))
    timeline = read(
        f"Slope: 20 deg.\n{text}\nP: output (W)\nPVGIS (c) European Union, 2001-2021\n", {}, HOURLY
    )
    assert timeline.start.startswith("2019-07-01T09:10:00") and actual(timeline) == counting(0, 3)


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (["01:00", "01:00", "02:00"], {}),
        (["01:00", "01:00", "02:00"], {"horizons": 1}),
        (["00:00", "00:00", "01:00"], {"date": SUNDAY.strip()}),
        (["01:30", "01:00", "01:30", "02:00", "02:30"], {}),
        (["01:50", "01:00", "01:10", "01:20"], {}),
    ],
)
def test_a_replay_that_starts_in_a_doubled_hour_is_refused(read, times, options):
    with pytest.raises(InputError, match=r"line 3: .*an hour is missing or doubled"):
        read(text_of(SUNDAY + time for time in times), {}, HOURLY, **options)
