import random
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from series_files import HEADER, ISO, actual, noted, stamps_from, text_of

from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.readers.series.read import read_series
from relaxopf.study.load import load_study

WIND = [0.0, 0.01, 0.02, 0.03, 0.04, 0.05]


PLAIN = text_of(stamps_from())


def forecasts(timeline):
    return [timeline.horizon(at).forecast.mean_mw[0] for at in range(timeline.count)]


def test_a_plain_file(read):
    timeline = read(PLAIN)
    assert (actual(timeline), forecasts(timeline)) == (WIND, [1.0, 1.02, 1.04])
    assert (timeline.start, timeline.horizon(2).time_s.tolist()) == ("2024-05-21T23:50:00", [1200, 1500])
    assert read(PLAIN, horizons=1).identity == timeline.identity != read(PLAIN, date="2024-05-22").identity


def test_loads_multiply_the_studys_and_prices_replace_them(read):
    text = f"{HEADER},Load Scale,active_per_mwh,reactive_per_mvarh\n00:00,1,1,1,40,\n00:10,1,1,0.8,-5,\n"
    timeline = read(text, study={"load_scale": 0.5})
    problem = timeline.horizon(1).problem
    assert (problem.load_p_mw[3], problem.load_q_mvar[3]) == pytest.approx((2.439623 * 0.4, 0.907814 * 0.4))
    assert (problem.active_per_mwh, problem.reactive_per_mvarh) == (-5, 12)
    assert noted(timeline, "multiplies") and noted(timeline, "not used: 'reactive_per_mvarh'")


def test_mapped_and_scaled_columns(read):
    lines = ["1;7;1.500,5;2", "2;7;-9999;bad", "3;7;250,0;3"]
    text = "\n21.05.2024;".join(["Datum;Stunde;P (kW);P (kW);Plan", *lines])
    series = {
        "time": ["Datum", "Stunde"],
        "stamps": "end",
        "missing": [-9999, "BAD"],
        "columns": {"Süd_actual_mw": {"column": 4, "scale": 0.001}, "Süd_forecast_mw": "plan"},
    }
    timeline = read(text, series, {"day": {"horizon_s": 3600, "sample_s": 3600}})
    np.testing.assert_allclose(actual(timeline), [1.5005, np.nan, 0.25])
    assert (forecasts(timeline), timeline.start) == ([2, 2, 3], "2024-05-21T00:00:00")


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "\t").replace("\n", "\r\n"),
        PLAIN.replace("\n", ",,,\n\n").replace(",", " , "),
        "Wind, as measured\nTime,local\n\n" + PLAIN.upper(),
        PLAIN.replace(HEADER, "Timestamp,Süd forecast (MW),Süd actual (MW)\n,MW,MW")
        + "Total,6.15,0.15\nSource: us",
        PLAIN.replace("time", "date,time").replace(" ", ","),
        "\n".join([HEADER, *PLAIN.splitlines()[:0:-1]]),
        PLAIN + PLAIN.splitlines()[-1],
    ],
    ids=["semicolons", "tabs", "padding", "title", "margins", "two-columns", "newest-first", "copied-line"],
)
def test_other_layouts(read, text):
    timeline = read(text)
    assert (actual(timeline), timeline.start) == (WIND, "2024-05-21T23:50:00")


@pytest.mark.parametrize(
    ("encoding", "named"), [("utf-8-sig", None), ("utf-16", None), ("cp1252", None), ("cp850", "cp850")]
)
def test_other_encodings(read, encoding, named):
    assert actual(read(PLAIN, {"encoding": named}, encoding=encoding)) == WIND


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%dT%H:%M:%S.%f", "%Y/%m/%d %H:%M", "%m/%d/%y %H:%M", "%d/%m/%Y %H:%M", "%d.%m.%y %H.%M",
        "%m/%d/%Y %I:%M:%S %p", "%d-%b-%y %H:%M", '"%A, %B %d, %Y %I:%M %p"', "%Y%m%d%H%M", "%Y%m%dT%H%M%S",
        "%d.%m.%Y %H:%M - %d.%m.%Y 23:59", "%Y年%m月%d日 %H:%M",
    ],
)  # fmt: skip
def test_other_spellings_of_time(read, spelling):
    timeline = read(text_of(stamps_from(spelling=spelling)))
    assert (actual(timeline), timeline.start) == (WIND, "2024-05-21T23:50:00")


@pytest.mark.parametrize(
    ("stamps", "series", "start"),
    [
        (stamps_from(spelling="%H:%M"), {}, None),
        (stamps_from(spelling=ISO + "Z"), {}, "2024-05-21T23:50:00+00:00"),
        (stamps_from(spelling=ISO + "-03:30"), {}, "2024-05-21T23:50:00-03:30"),
        (stamps_from(spelling=ISO + " UTC"), {"timezone": "Asia/Tokyo"}, "2024-05-22T08:50:00+09:00"),
        (stamps_from(spelling="%Y %j %H%M"), {"time_format": "%Y %j %H%M"}, "2024-05-21T23:50:00"),
        ([s.replace("22 00:00:00", "21 24:00") for s in stamps_from()], {}, "2024-05-21T23:50:00"),
        ([s.replace(" 00:00:00", "") for s in stamps_from()], {}, "2024-05-21T23:50:00"),
        (range(0, 1800, 300), {}, None),
        (range(0, 30, 5), {"time_unit": "min"}, None),
        (range(1704067200, 1704069000, 300), {}, "2024-01-01T00:00:00+00:00"),
        ([f"{45292 + at / 288:.6f}" for at in range(6)], {}, "2024-01-01T00:00:00"),
    ],
)
def test_other_kinds_of_time(read, stamps, series, start):
    timeline = read(text_of(stamps), series)
    assert (actual(timeline), timeline.start) == (WIND, start)


@pytest.mark.parametrize(
    ("heading", "stamps"),
    [("time_s", range(0, 1800, 300)), ("Time (min)", range(0, 30, 5)), ("", stamps_from())],
)
def test_other_headings_of_time(read, heading, stamps):
    assert actual(read(text_of(stamps).replace("time", heading, 1))) == WIND


def test_a_step_of_900_can_only_be_seconds(read):
    assert actual(read(text_of([0, 900]))) == [0, 0, 0, 0.01, 0.01, 0.01]


def test_a_date_that_reads_two_ways_is_never_guessed(read):
    one_day = text_of(stamps_from(datetime(2024, 2, 1), spelling="%d/%m/%Y %H:%M"))
    timeline = read(one_day)
    assert (actual(timeline), timeline.start) == (WIND, None)
    assert noted(timeline, "series.date_order")
    with pytest.raises(InputError, match=r"could be .*2024-02-01.*series.date_order"):
        read(one_day, date="2024-02-01")
    assert read(one_day, {"date_order": "mdy"}).start == "2024-01-02T00:00:00"

    two_days = read(text_of(stamps_from(datetime(2024, 2, 1, 23, 50), spelling="%d/%m/%Y %H:%M")))
    assert two_days.start == "2024-02-01T23:50:00"
    assert noted(two_days, "day, month, year")


def test_coarser_and_finer_steps(read):
    coarse = text_of(stamps_from(count=2, step_s=900))
    assert actual(read(coarse)) == [0, 0, 0, 0.01, 0.01, 0.01]
    assert actual(read(coarse, {"interpolation": "linear"})) == pytest.approx(
        [0, 0.01 / 3, 0.02 / 3] + [0.01] * 3
    )
    fine = read(text_of(stamps_from(count=25, step_s=60)))
    assert actual(fine) == [0, 0.05, 0.1, 0.15]
    assert noted(fine, "the last 5 min")


def test_uneven_times_are_taken_as_written(read):
    timeline = read(PLAIN.replace("00:05:00", "00:05:02"))
    assert actual(timeline) == [0, 0.01, 0.02, 0.02, 0.04, 0.05]
    assert noted(timeline, "uneven steps")


@pytest.mark.parametrize("hole", ["", "2024-05-22 00:00:00,,\n", "2024-05-22 00:00:00,NaN,n/a\n"])
def test_a_gap_shifts_nothing_and_is_reported(read, hole):
    text = PLAIN.replace("2024-05-22 00:00:00,1.02,0.02\n", hole)
    timeline = read(text)
    np.testing.assert_equal(actual(timeline), [0, 0.01, np.nan, 0.03, 0.04, 0.05])
    assert forecasts(timeline) == [1.0, 1.01, 1.04]
    assert noted(timeline, "Süd_forecast_mw has 1 gap, 5 min") and noted(timeline, "missing measurements")
    assert forecasts(read(text, {"interpolation": "linear"}))[1] == pytest.approx(1.02)
    with pytest.raises(InputError, match=r"line 3: .* no value for 5 min .*series.max_gap_s"):
        read(text, {"max_gap_s": 0})


def test_columns_of_different_lengths(read):
    lines = text_of(stamps_from(count=30)).splitlines()
    text = "\n".join(lines[:11] + [line.rpartition(",")[0] for line in lines[11:]])
    with pytest.raises(InputError, match=r"Süd_actual_mw .* ends before the other columns.* --horizons 5,"):
        read(text)
    assert actual(read(text, horizons=5)) == [at / 100 for at in range(10)]


@pytest.mark.parametrize("step_s", [300, 3600])
@pytest.mark.parametrize(
    ("zone", "day", "hours"),
    [
        ("Europe/Berlin", date(2024, 3, 31), 23),
        ("Europe/Berlin", date(2024, 10, 27), 25),
        ("America/Los_Angeles", date(2014, 11, 2), 25),
        ("Australia/Sydney", date(2024, 10, 6), 23),
    ],
)
def test_clock_changes(read, zone, day, hours, step_s):
    eve = datetime.combine(day - timedelta(1), datetime.min.time(), ZoneInfo(zone)).astimezone(UTC)
    naive, with_offsets = (
        text_of(stamps_from(eve, (48 + hours) * 3600 // step_s, step_s, spelling, zone))
        for spelling in (ISO, ISO + "%z")
    )
    expected = [(seconds // step_s) / 100 for seconds in range(86_400, 86_400 + hours * 3600, 300)]
    for timeline in (read(naive, {"timezone": zone}, date=day), read(with_offsets, date=day)):
        assert actual(timeline) == expected
        assert noted(timeline, "the clocks go " + ("back" if hours == 25 else "forward"))
    with pytest.raises(InputError, match=r"clocks changed.*series.timezone"):
        read(naive, date=day)
    assert [read(naive, date=day + timedelta(away)).count for away in (-1, 1)] == [144, 144]


def test_empty_lines_for_the_skipped_hour_are_no_gap(read):
    text = f"{HEADER}\n2024-03-31 01:00,1,1\n2024-03-31 02:00,,\n2024-03-31 03:00,1,3\n"
    assert actual(read(text, {"timezone": "Europe/Berlin"})) == [1] * 12 + [3] * 12


def test_hour_ending_stamps_across_a_clock_change(read):
    stamps = [f"2024-03-31 {hour:02}:00" for hour in (1, 2, 4, 5)]
    timeline = read(text_of(stamps), {"timezone": "Europe/Berlin", "stamps": "end"})
    assert (actual(timeline)[::12], timeline.start) == (WIND[:4], "2024-03-31T00:00:00+01:00")


def test_a_day_of_a_long_file_runs_on_if_asked(read):
    text = text_of(stamps_from(datetime(2024, 5, 20), 72, 3600))
    assert noted(read(text), "all 3 days")
    day, longer = read(text, date="2024-05-21"), read(text, date="2024-05-21", horizons=150)
    assert (day.count, actual(day)[0], actual(longer)[-1]) == (144, 0.24, 0.48)
    assert actual(longer)[:288] == actual(day)


def test_stray_winds_pass_and_forecasts_are_brought_within_the_rating(read):
    timeline = read(PLAIN.replace("1.0,0.0", "10.2,-999").replace("1.02,0.02", "-0.1,10.4"))
    assert (actual(timeline)[:3], forecasts(timeline)) == ([-999, 0.01, 10.4], [10, 0, 1.04])
    assert noted(timeline, "Süd_actual_mw leaves the range 0 to 10 MW on 2 lines")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "empty"),
        (HEADER, {}, "no line below the header"),
        (PLAIN.replace("_actual_mw", "_real"), {}, "no column 'Süd_actual_mw'.*series.columns.*'Süd_real'"),
        (PLAIN.replace("time", "when"), {}, "series.time"),
        (PLAIN.replace(HEADER, HEADER + ",Süd_actual_mw"), {}, "columns 3, 4 are all called"),
        (PLAIN.replace("0.03", "stuck"), {}, "line 5.*series.missing"),
        (PLAIN.replace("0.03", "inf"), {}, "line 5: Süd_actual_mw is inf"),
        (PLAIN.replace("1.03", "1030"), {}, "line 5: Süd_forecast_mw is 1030.*scale"),
        (PLAIN.replace(",0.0", ",90"), {}, "Süd_actual_mw is 90, for a rating of 10 MW"),
        (f"{HEADER},load_scale\n0:00,1,1,95\n0:10,1,1,96", {}, "load_scale is 95"),
        (HEADER.replace(",", ";") + "\n0:00;1.250;1\n0:10;1.500;2", {}, "series.decimal"),
        (PLAIN.replace("00:05:00", "soon"), {}, "line 5.*series.time_format"),
        (PLAIN.replace("2024-05-22 00:05:00", ""), {}, "line 5: there are values but no time"),
        (PLAIN.replace("00:05:00", "00:05:00Z"), {}, "line 5.*offset"),
        (PLAIN.replace("00:05:00", "00:00:00"), {}, "line 5.*stands twice"),
        (PLAIN.replace("00:05:00", "00:12:00"), {}, "line 6: time goes back"),
        (text_of(range(6)), {}, "series.time_unit"),
        (text_of(stamps_from(step_s=20)), {}, "less than one horizon"),
        (text_of(stamps_from(datetime(2024, 3, 31, 2))), {"series": {"timezone": "Europe/Paris"}}, "skipped"),
        (PLAIN, {"horizons": 4}, "holds 3 horizons"),
        (PLAIN, {"date": "2024-06-01"}, "from 2024-05-21 to 2024-05-22"),
        (PLAIN, {"date": "21/05/24"}, "--date"),
        (PLAIN, {"caps": Caps(samples=5)}, "--max-samples"),
        (PLAIN, {"caps": Caps(file_mb=1e-5)}, "--max-file-mb"),
        (
            PLAIN.partition("\n")[2],
            {"series": {"time": 1, "columns": {"Süd_forecast_mw": 2, "Süd_actual_mw": 3}}},
            "values, not headings",
        ),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and "\n" not in value else "",
)
def test_a_fault_names_its_cause_and_what_settles_it(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_damaged_files_give_a_timeline_or_a_message(read):
    choose, outcomes = random.Random(0), set()
    pieces = ["", "", *'09,;:.-/"\n TZ+e²', "1e400", "99999999999999999999", " pm"]
    for _ in range(300):
        text = choose.choice(
            [PLAIN, text_of(range(0, 1800, 300)), text_of(stamps_from(spelling="%m/%d/%y %H:%M"))]
        )
        for _ in range(choose.randint(1, 3)):
            at = choose.randrange(len(HEADER), len(text))
            text = text[:at] + choose.choice(pieces) + text[at + choose.randint(0, 3) :]
        try:
            timeline = read(text, {"timezone": choose.choice([None, "Europe/Berlin"])})
            assert all(0 <= forecast <= 10 for forecast in forecasts(timeline))
            outcomes.add("read")
        except InputError as error:
            assert error.file and error.mend
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


def test_the_bpa_files_replay_unedited(shared):
    study = load_study(Path(__file__).parents[2] / "examples/bpa.toml")
    holed = read_series(shared / "series/bpa_missing_value.csv", study)
    wind = np.array(actual(holed))
    assert (holed.count, wind[0], wind[-1]) == (720, 2214 * 0.0023, 1167 * 0.0023)
    assert np.flatnonzero(np.isnan(wind)).tolist() == list(range(625 * 3, 630 * 3))  # 10:25 to 10:30

    assert read_series(shared / "series/bpa_clock_change.csv", study).count == 71 * 30
    changed = read_series(shared / "series/bpa_clock_change.csv", study, date="2014-03-09")
    assert (changed.count, changed.start) == (23 * 30, "2014-03-09T00:00:00-08:00")
    assert actual(changed)[359:361] == [3215 * 0.0023, 3251 * 0.0023]  # 01:55, then 03:00
