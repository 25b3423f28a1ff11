"""Tables laid out as agencies publish them are read right, or the doubt is named."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900, to_excel

from pymc_mixbf._study.version1 import digest
from pymc_mixbf.epidemics import Events, Prevalence

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def read(text, kind=Events, **arguments):
    """Rows are parted by slashes, and @3 is the third of June."""
    text = text.replace(" / ", "\n").replace("@", "2023-06-0")
    return kind.from_csv(io.StringIO(text), **arguments)


def daily(**columns):
    frame = pd.DataFrame(columns)
    return frame.assign(date=pd.date_range("2023-06-01", periods=len(frame)))


def stacked(column, levels):
    return pd.concat([daily(cases=cases).assign(**{column: k}) for k, cases in levels.items()])


def placed(events):
    return events.counts.tolist(), str(events.origin.date()), events.end


# Which column is the count


@pytest.mark.parametrize(
    ("text", "cases"),
    [
        ("date,cases,deaths,tests,total / @1,2,0,9,2 / @2,0,2,7,2", [2, 0]),
        ("date,cases,men,women / @1,5,2,3 / @2,2,2,0", [5, 2]),
        ("date,cases,pop,day / @1,5,900,1 / @2,2,900,2 / @3,4,900,3", [5, 2, 4]),
        ("date,cases,cases per 100k,cases_7d / @1,5,2.5,5 / @2,2,1,7", [5, 2]),
        ("date,region,pop,cases / @1,a,90,5 / @1,b,70,1 / @2,a,90,2 / @2,b,70,2", [6, 4]),
        ("date,newCasesByTestDate,cumCasesByTestDate / @1,5,5 / @2,2,7", [5, 2]),
        ("Datum,Fälle gesamt,Fälle / @1,15,5 / @2,17,2 / @3,21,4 / @4,21,0", [5, 2, 4, 0]),
        ("id,date,age,meals / 1,@1,40,3 / 2,@1,7,2 / 3,@3,61,5", [2, 0, 1]),
        ("case_id,date,meals / a,@1,3 / b,@2,2 / c,@4,5", [1, 1, 0, 1]),
        ("id,date,sex,meals / 1,@1,f,3 / 2,@1,f,2 / 3,@2,m,5", [2, 1]),
        ("house_id,member,size,date / 1,1,4,@1 / 1,2,4,@2 / 2,1,2,@2 / 2,2,2,@2", [1, 3]),
        ("date,vaccine / @1,1 dose / @1,2 doses / @3,none", [2, 0, 1]),
        ("id,date,hospitalised / 1,@1,0 / 2,@2,1 / 3,@3,0", [1, 1, 1]),
        ("date,count,total / @1,4,4 / @2,2,6", [4, 2]),
        ("n,date / 1,@1 / 2,@3 / 3,@3", [1, 0, 2]),
        ("n,date / 1,@1 / 2,@2 / 3,@3", [1, 2, 3]),
    ],
)
def test_nothing_else_could_be_the_count(text, cases):
    assert read(text).counts.tolist() == cases


@pytest.mark.parametrize(
    ("text", "doubt", "cases"),
    [
        ("date,cases,probable / @1,2,4 / @2,0,3", "'cases'.*'probable' could", [2, 0]),
        ("date,patients,croup / @1,90,4 / @2,70,3", "'patients'.*'croup' could", [90, 70]),
        (
            "date,croup,share,total patients / @1,4,5.0,80 / @2,3,4.3,70 / @3,1,1.1,90",
            "'croup'.*'total patients' could",
            [4, 3, 1],
        ),
        ("date,croup / @1,4 / @2,0 / @3,2", "'croup'.*name may mean", [4, 0, 2]),
        ("date,cases this week / @1,4 / @2,0 / @3,2", "'cases this week'", [4, 0, 2]),
        ("date,cases per 100000 / @1,40 / @2,20", "a rate", [40, 20]),
        ("county_id,date,y / 7,@1,4 / 7,@3,2 / 9,@3,5", "'y'.*name may mean", [4, 0, 7]),
        ("_id,date,town,y / 1,@1,a,4 / 2,@3,a,2 / 3,@3,b,5", "one case, but 'y'", [1, 0, 2]),
        ("date,age,y / @1,<5,4 / @3,<5,2 / @3,5+,5", "one case, but 'y'", [1, 0, 2]),
        ("date,area_id,rate / @1,7,0.5 / @2,7,1.5 / @3,7,2", "one case, but 'rate'", [1, 1, 1]),
        ("date,imported cases,total / @1,2,9 / @2,0,3", "'total' could", [2, 0]),
        ("date,n,ill / @1,40,0 / @2,35,1 / @3,41,1", "'n'.*'ill' could", [40, 35, 41]),
        ("date,site_id,y / @1,7,0 / @2,7,1 / @3,7,0", "one case, but 'y'", [1, 1, 1]),
        ("date,y / @1,<5 / @2,<5 / @2,7 / @4,<5 / @4,9", "one case, but 'y'", [1, 2, 0, 2]),
        ("date,age,value / @1,3,12 / @1,4,7 / @3,3,9", "one case, but 'value'", [2, 0, 1]),
        ("number,date / 12,@1 / 7,@1 / 31,@2", "'number'.*count=False", [19, 31]),
    ],
)
def test_a_choice_among_columns_is_never_silent(text, doubt, cases):
    with pytest.warns(UserWarning, match=doubt):
        assert read(text).counts.tolist() == cases


@pytest.mark.parametrize(
    ("text", "candidates"),
    [
        ("date,age 0-4,age 5+ / @1,4,2 / @3,3,7", "'age 0-4', 'age 5\\+'"),
        ("date,onset,death / @1,4,2 / @2,3,0 / @3,7,5", "'onset', 'death'"),
    ],
)
def test_columns_with_equal_claims_are_listed(text, candidates):
    with pytest.raises(ValueError, match=f"{candidates}.*count="):
        read(text)


# Running totals


@pytest.mark.parametrize(
    "totals",
    [
        [3, 9, 20, 34, 33, 50, 58, 61],
        [1, 1, 2, 5, 5, 4, 6, 6, 7, 7],
        [*range(5, 60, 5), *range(2, 30, 3)],  # it begins again
    ],
)
def test_a_series_that_hardly_falls_may_be_a_running_total(totals):
    with pytest.warns(UserWarning, match="hardly ever falls.*cumulative=True.*corrections="):
        Events.from_frame(daily(cases=totals))
    with pytest.raises(ValueError, match="hardly ever falls"):
        Events.from_frame(daily(casi_totale=totals))


@pytest.mark.parametrize(
    "columns",
    [
        {"cases": [2, 5, 9, 0, 0, 20, 26, 0, 0, 41, 44, 50]},  # 0 for no report
        {"daily cases": np.arange(25) ** 2},
    ],
)
def test_neither_zeros_nor_a_name_hide_a_running_total(columns):
    with pytest.warns(UserWarning, match="cumulative=True"):
        Events.from_frame(daily(**columns))


def test_running_totals_are_seen_in_places_that_report_on_different_days():
    table = stacked("county", {"a": np.arange(20) * 30, "b": np.arange(20)})
    with pytest.warns(UserWarning, match="running total"):
        Events.from_frame(table[(table.date.dt.day % 2 == 0) == (table.county == "a")])


def test_epidemic_curves_in_plain_tables_raise_no_doubt():
    rng = np.random.default_rng(0)
    for peak in np.repeat([0.5, 3, 30, 300], 5):
        mean = peak * np.exp(-(np.linspace(-2, 2, 25) ** 2)) + 0.1
        parts = {name: rng.poisson(mean * rng.uniform(0.2, 1)) for name in "abcde"}
        total = sum(parts.values())
        assert Events.from_frame(daily(cases=total)).counts.tolist() == total.tolist()
        assert Events.from_frame(stacked("region", parts)).counts.tolist() == total.tolist()


# Levels that are sums of others

A, B, C, D = np.array(
    [[4, 9, 7, 2, 6, 1], [1, 3, 8, 5, 0, 2], [7, 2, 2, 9, 4, 4], [3, 0, 5, 1, 8, 3]]
)


@pytest.mark.parametrize(
    ("column", "levels"),
    [
        ("region", {"a": A, "Ruritania": A + B + C + D, "b": B, "c": C + D}),
        ("sexe", {0: A + B + C + D, 1: A + B, 2: C + D}),
        ("area", {"": A + B + C + D, "ab": A + B, "cd": C + D, "a": A, "b": B, "c": C, "d": D}),
    ],
)
def test_a_level_that_is_the_sum_of_the_others_is_read_alone(column, levels):
    table, whole = stacked(column, levels), max(levels, key=lambda k: levels[k].sum())
    with pytest.warns(UserWarning, match=f"'{whole}' is the sum of the other levels.*where="):
        events = Events.from_frame(table)
    assert events.counts.tolist() == (A + B + C + D).tolist()
    assert events == Events.from_frame(table, where={column: whole})
    assert len(Events.from_frame(table, where={})) == table.cases.sum()


def test_totals_over_two_columns_are_both_seen():
    ages = {"0-14": (A, B), "15+": (C, D), "0+": (A + C, B + D)}
    table = pd.concat(
        stacked("region", {"n": n, "s": s, "land": n + s}).assign(age=age)
        for age, (n, s) in ages.items()
    )
    with pytest.warns(UserWarning, match="is the sum") as caught:
        assert Events.from_frame(table).counts.tolist() == (A + B + C + D).tolist()
    assert len(caught) == 2


@pytest.mark.parametrize(
    "levels",
    [
        {"x": A + B + C + [1, 0, 2, 0, 0, 1], "a": A, "b": B, "c": C},  # some have no place
        {"c": 9 * C, "x": A + B, "a": A, "b": B, "d": D},
    ],
)
def test_a_subtotal_or_a_near_total_is_pointed_out(levels):
    with pytest.warns(UserWarning, match="'x' seems to be the sum.*where="):
        Events.from_frame(stacked("region", levels))


def test_a_column_that_is_the_sum_of_the_others_is_pointed_out():
    with pytest.warns(UserWarning, match="'both' is the sum"):
        Events.from_frame(daily(a=A, b=B, both=A + B), count=["a", "b", "both"])


# Layouts


@pytest.mark.parametrize(
    "dates", ["6/13/23,6/14/23,6/15/23", "X6.13.23,X6.14.23,X6.15.23", "20230613,20230614,20230615"]
)
def test_dates_may_head_the_columns(dates):
    text = f"Measles / State,Country,Lat,{dates} / ,a,1.5,2,3,7 / x,b,2.5,1,1,2 / y,b,3.5,0,4,4"
    events = read(text, where={"Country": "b"}, cumulative=True)
    assert placed(events) == ([1, 4, 1], "2023-06-13", 3)
    frame = pd.read_csv(io.StringIO(text.replace(" / ", "\n")), skiprows=1)
    assert Events.from_frame(frame, where={"Country": "b"}, cumulative=True) == events
    assert read(text, Prevalence, where={"Country": "a"}).values.tolist() == [2, 3, 7]


def test_a_heading_that_is_nearly_a_date_is_pointed_out():
    with pytest.warns(UserWarning, match="provisional.*left out"):
        assert read("place,@1,@2,@3 provisional / a,4,1,7").counts.tolist() == [4, 1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("place,updated,@1,@2 / a,@9,4,1", "Dates head the columns.*'updated'"),
        ("place,1-Jun,2-Jun,3-Jun / a,4,1,7", "If each is a date.*date_format="),
    ],
)
def test_dates_as_columns_that_cannot_be_read_give_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_running_totals_under_dates_are_pointed_out():
    with pytest.warns(UserWarning, match="cumulative=True"):
        read("place,@1,@2,@3,@4 / a,1,3,7,8")


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        ("From,@1,@9 / onset,report,age / @1,@2,4 / @3,@3,9 / @3,@5,7", {"time": "onset"}),
        ("a,@1,@2 / b,@3,@3 / c,@3,@5", {"time": 1}),
        ("id,inf,none,seen / 1,1,0,@1 / 2,1,1,@3 / 3,1,0,@3", {"time": "seen"}),
        ("date,cases,0-4,5-14 / @1,1,1,0 / @3,2,0,2", {"count": [2, 3]}),
        ("id,date,, / 1,@1,, / 2,@3,,seen twice / 3,@3,,", {}),
    ],
)
def test_the_header_is_found(text, arguments):
    assert read(text, **arguments).counts.tolist() == [1, 0, 2]


def test_a_stray_comma_is_not_hidden_by_blanks_that_end_the_header():
    with pytest.raises(ValueError, match="Line 3 has 4 cells"):
        read("date,cases, / @1,7, / @2,1,234,")


@pytest.mark.parametrize("before", ["", "date,cases / @1,2 / "])
def test_a_very_long_row_is_refused_in_few_words(before):
    with pytest.raises(ValueError, match="200,000 cells") as caught:
        read(before + ",".join(["3"] * 200_000))
    assert len(str(caught.value)) < 200


def test_a_message_lists_only_some_of_many_columns():
    with pytest.raises(ValueError, match="ambiguous") as caught:
        read(",".join(["3"] * 2000))
    assert len(str(caught.value)) < 300


# Weeks


@pytest.mark.parametrize("name", ["week_end", "Week Ending Date", "weekendingdate", "period end"])
@pytest.mark.parametrize("width", [None, 7, "previous"])
def test_a_week_ending_date_is_the_last_of_its_week(name, width):
    events = read(f"{name},cases / 2023-06-10,2 / 2023-06-17,7 / 2023-06-24,4", width=width)
    assert placed(events) == ([2, 7, 4], "2023-06-04", 21)


@pytest.mark.parametrize(
    "text",
    [
        "week commencing,cases / @4,2 / 2023-06-18,1",
        "week_start,week_end,cases / @4,2023-06-10,2 / 2023-06-18,2023-06-24,1",
        "id,week ending / 1,2023-06-10 / 2,2023-06-24 / 3,2023-06-10",
        "week_start,cumulative / @4,2 / 2023-06-11,2 / 2023-06-18,3",
        "week_ending,cases / 45087,2 / 45101,1",
        "MMWR week,cases / 2023-W23,2 / 2023-W25,1",
    ],
)
def test_spellings_of_the_same_weeks(text):
    assert placed(read(text)) == ([2, 0, 1], "2023-06-04", 21)


@pytest.mark.parametrize(
    "text", ["week,cases / @1,2 / @8,5", "date,cases / @1,2 / @8,5 / 2023-06-15,1"]
)
def test_a_date_that_may_be_either_end_of_its_week_is_an_error(text):
    with pytest.raises(ValueError, match=r"width=7.*width='previous'"):
        read(text)


def test_the_last_days_of_months_close_whole_months():
    text = "date,cases / 2023-01-31,2 / 2023-02-28,5 / 2023-03-31,1"
    with pytest.raises(ValueError, match="width='previous'"):
        read(text)
    assert placed(read(text, width="previous")) == ([2, 5, 1], "2023-01-01", 90)


@pytest.mark.parametrize(
    ("header", "year", "cases"),
    [
        ("MMWR year,MMWR week", 2014, [5, 0, 4]),
        ("Current MMWR Year,week", 2025, [5, 0, 4]),
        ("MMWR year,MMWR week", 2015, [5, 4]),
        ("iso_year,iso_week", 2015, [5, 0, 4]),
        ("iso_year,iso_week", 2014, [5, 4]),
        ("year,week", 2018, [5, 4]),
    ],
)
def test_a_year_has_the_weeks_of_its_calendar(header, year, cases):
    assert read(f"{header},cases / {year},52,5 / {year + 1},1,4").counts.tolist() == cases


@pytest.mark.parametrize(("year", "calendar"), [(2014, "MMWR"), (2015, "ISO")])
def test_a_week_53_that_may_be_missing_is_pointed_out(year, calendar):
    with pytest.warns(UserWarning, match=f"week 53 of {year}.*{calendar}"):
        read(f"year,week,cases / {year},52,5 / {year + 1},1,4")


def test_a_year_and_a_week_in_one_number_need_no_name():
    assert read("SE,casos / 202451,3 / 202452,5 / 202502,1").counts.tolist() == [3, 5, 0, 1]


def test_weeks_with_no_year_are_followed_across_new_year_or_pointed_out():
    with pytest.warns(UserWarning, match="read as a New Year"):
        assert read("week,cases / 2,1 / 1,4 / 52,7 / 51,3").counts.tolist() == [3, 7, 4, 1]
    with pytest.warns(UserWarning, match="two ends.*'year'"):
        read("week,cases / 1,4 / 2,1 / 51,3 / 52,7")


def test_a_week_53_shows_the_calendar():
    text = "week,cases / 2014-W52,5 / 2014-W53,3 / 2015-W01,4"
    assert placed(read(text)) == ([5, 3, 4], "2014-12-21", 21)
    with pytest.raises(ValueError, match=r"Line 3.*'2014-W53'.*ISO"):
        read(text.replace("week", "iso week"))
    with pytest.raises(ValueError, match=r"Line 3.*'2014-W53'"):
        read(text, date_format="%G-W%V")


@pytest.mark.parametrize(
    ("date_format", "origin"),
    [(None, "01-06"), ("%Y-%V", "01-06"), ("%Y-%U", "01-12"), ("%Y-%W", "01-13")],
)
def test_a_week_needs_no_weekday(date_format, origin):
    text = "year_week,rate_14_day,cases / 2020-02,0.5,3 / 2020-3,1.5,5 / 2020-04,1,2"
    assert placed(read(text, date_format=date_format)) == ([3, 5, 2], f"2020-{origin}", 21)


# Dates with no year


@pytest.mark.parametrize(
    ("dates", "origin", "cases"),
    [
        ("30 Dec / 31 Dec / 02 Jan", "2023-12-30", [1, 1, 0, 1]),
        ("02 Jan / 30 Dec / 01 Jan / 30 Dec", "2023-12-30", [2, 0, 1, 1]),
        ("28 Feb / 01 Mar", "2023-02-28", [1, 1]),
    ],
)
def test_dates_with_no_year_take_it_from_the_origin(dates, origin, cases):
    text = "id,onset" + "".join(f" / {k},{date}" for k, date in enumerate(dates.split(" / ")))
    with pytest.raises(ValueError, match=r"no year.*date_format="):
        read(text)
    with pytest.warns(UserWarning, match="no year.*origin="):
        assert read(text, date_format="%d %b").counts.tolist() == cases
    assert placed(read(text, date_format="%d %b", origin=origin))[:2] == (cases, origin)


def test_a_year_beside_the_dates_is_used():
    events = read("year,date,cases / 2022,03 May,14 / 2023,03 May,25", date_format="%d %b")
    assert placed(events) == ([14, *[0] * 364, 25], "2022-05-03", 366)


def test_a_leap_day_needs_no_year():
    text, form = "date,cases / 02/28,1 / 02/29,4 / 03/01,2", "%m/%d"
    assert read(text, date_format=form).counts.tolist() == [1, 4, 2]
    with pytest.raises(ValueError, match="29 February"):
        read(text, date_format=form, origin="2023-02-28")


@pytest.mark.parametrize(
    "text",
    [
        "date / 30.12 / 31.12 / 02.01",
        "date,cases / 1230,3 / 1231,5 / 0101,2",
        "month,cases / 202211,3 / 202212,5 / 202301,2",
        "day,cases / 29,1 / 30,4 / 1,2 / 2,3",
    ],
)
def test_numbers_that_are_parts_of_dates_are_pointed_out(text):
    with pytest.warns(UserWarning, match="month"):
        read(text)


# Clocks and epochs


@pytest.mark.parametrize("first", ["2024-03-29", "2024-10-25"])
@pytest.mark.parametrize(
    ("clock", "zone"), [("23:59", "Europe/London"), ("00:30", "Europe/London"), ("00:00", "UTC")]
)
def test_daylight_saving_moves_no_count(first, clock, zone):
    stamps = pd.date_range(f"{first} {clock}", periods=5).tz_localize("Europe/London")
    counts = pd.Series([3, 1, 4, 1, 5], stamps.tz_convert(zone), name="cases").rename_axis("date")
    for events in (Events.from_counts(counts), Events.from_frame(counts), read(counts.to_csv())):
        assert placed(events) == ([3, 1, 4, 1, 5], first, 5)


def test_hourly_counts_keep_the_hour_that_is_repeated():
    stamps = pd.date_range("2024-10-27", periods=4, freq="h", tz="Europe/London", name="time")
    counts = pd.Series([3, 1, 4, 2], stamps, name="cases")
    for reader in (Events.from_counts, Events.from_frame):
        assert reader(counts, width=1 / 24).counts.tolist() == [3, 1, 4, 2]


@pytest.mark.parametrize(("day", "hours"), [("2024-03-31", 47), ("2024-10-27", 49)])
def test_exact_times_are_watched_to_the_last_days_own_midnight(day, hours):
    times = pd.date_range(end=f"{day} 23:59", periods=2).tz_localize("Europe/London")
    from_text = read(pd.Series(times, name="onset").to_csv(index=False))
    for events in (from_text, Events(times, end=day)):
        assert events.end == pytest.approx(hours / 24)
        assert events.times[-1] == pytest.approx((hours - 1 / 60) / 24)


def test_day_numbers_that_are_not_named_as_dates_are_pointed_out():
    with pytest.warns(UserWarning, match="day numbers.*origin="):
        read("id,onset / 1,45087 / 2,45090")
    assert read("id,onset / 1,45087 / 2,45090", origin=45086).times.tolist() == [1, 4]


@pytest.mark.parametrize("epoch", [CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900])
@pytest.mark.parametrize("formatted", [True, False])
def test_a_workbook_has_its_own_day_0(epoch, formatted):
    book, file, day = openpyxl.Workbook(), io.BytesIO(), datetime.datetime(2023, 6, 1)
    book.epoch = epoch
    book.active.append(["date", "cases"])
    book.active.append([day if formatted else to_excel(day, epoch), 2, "a remark"])
    book.save(file)
    assert placed(Events.from_excel(io.BytesIO(file.getvalue()))) == ([2], "2023-06-01", 1)


def test_a_released_study_still_knows_the_cases_that_it_read():
    """These digests were made by releases a28a503 and aec5563."""
    numbered = read("Measles / date,cases / 45087,2 / 45089,1 / Total,3")
    assert digest(numbered).text == "1d7f77310fc5b6e6224a3ccc8430389a"
    no_year = read("date,cases / 3 May,2 / 5 May,1", date_format="%d %b")
    assert digest(no_year).text == "8056463c9461d57a9fdd6f432c9815d9"
