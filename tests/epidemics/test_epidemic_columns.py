"""What a table's columns mean is read right, or the doubt is named with the way to settle it."""

import datetime
import io
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pymc_mixbf._study.digest import digest
from pymc_mixbf.epidemics import Events, Prevalence
from pymc_mixbf.epidemics._read.text import MOST_BYTES

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAN = np.nan


def expanded(text):
    """Rows are parted by slashes, and @3 is the third of June."""
    return text.replace(" / ", "\n").replace("@", "2023-06-0") + "\n"


def from_text(text, kind=Events, **arguments):
    return kind.from_csv(io.StringIO(expanded(text)), **arguments)


def frame(text):
    table = pd.read_csv(io.StringIO(expanded(text)))
    if "date" in table and table["date"].dropna().astype(str).str.match(r"\d{4}-\d\d-").all():
        table["date"] = pd.to_datetime(table["date"])
    return table


def from_frame(text, kind=Events, **arguments):
    return kind.from_frame(frame(text), **arguments)


def from_sheet(text, kind=Events, **arguments):
    file = io.BytesIO()
    frame(text).to_excel(file, index=False)
    return kind.from_excel(io.BytesIO(file.getvalue()), **arguments)


@pytest.fixture(params=[from_text, from_frame, from_sheet])
def read(request):
    return request.param


def assert_cases(events, cases):
    np.testing.assert_array_equal(events.times if events.counts is None else events.counts, cases)


@pytest.mark.parametrize(
    ("text", "cases"),
    [
        ("cases / 2 / 0 / 5", [2, 0, 5]),
        ("day,onsets / 1,2 / 2,0 / 3,5", [2, 0, 5]),
        ("date,No. sick / @1,2 / @2,0 / @3,5", [2, 0, 5]),
        ("date,patients / @1,2 / @2,0 / @3,5", [2, 0, 5]),
        ("date,cases,n_tests / @1,2,40 / @2,0,31", [2, 0]),
        ("date,cum_cases / @1,2 / @2,2 / @3,7", [2, 0, 5]),
        ("date,total cases / @1,2 / @2,0 / @3,5", [2, 0, 5]),
        ("date,age,confirmed / @1,<5,2 / @1,5+,1 / @2,<5,0 / @2,5+,4", [3, 4]),
        ("date,region,cum cases / @1,a,2 / @1,b,1 / @2,a,2 / @2,b,4", [3, 3]),
        ("date,new cases,cumulative / @1,2,12 / @2,,12 / @3,5,17", [2, 0, 5]),
        ("id,sick,date / 1,yes,@1 / 2,no, / 3,yes,@3", [1, 0, 1]),
        ("date,cases / @1,2 / @2,1 / Week total,3 / @3,5 / Total,8", [2, 1, 5]),
        ("date,cases / Total cases,7 / @1,2 / @2,5", [2, 5]),
        ("date,cases / @1,2 / @2,5 / ,7", [2, 5]),
        ("id,date,age / 1,@1,40 / 2,@1,7 / Total,,47", [2]),
        ("year,week,cases / 2020,52,2 / 2020,53,0 / 2021,1,5", [2, 0, 5]),
        ("yearweek,week,cases / a,202252,2 / b,202301,5", [2, 5]),
        ("week,cases / 2020-W53,2 / 2021-W02,5", [2, 0, 5]),
        ("year,month,day,cases / 2023,5,31,2 / 2023,6,2,5", [2, 0, 5]),
        ("id,date,age / 1,@1,40 / 2,@2,7 / 3,@3,61", [1, 1, 1]),
    ],
)
def test_plain_tables_need_no_argument(read, text, cases):
    assert_cases(read(text), cases)


@pytest.mark.parametrize(
    ("text", "cause", "argument", "cases"),
    [
        ("flu / 2 / 0 / 0 / 5 / 1", "as counts do", {"count": "flu"}, [2, 0, 0, 5, 1]),
        ("date,total / @1,2 / @2,2 / @3,7", "running total", {"cumulative": True}, [2, 0, 5]),
        ("date,cum / @1,2 / @2,6 / @3,5", "falls on line 4", {"corrections": True}, [2, 3, 0]),
        ("date,cum / @1,2 / @2, / @3,5", "Line 3", {"missing": "drop"}, [2, 3]),
        ("date,cases / @1,2 / @2,1 / @3,-2", "negative", {"corrections": True}, [1, 0, 0]),
        ("date,cases / @1,2 / @2,-9 / @3,1", "negative", {"na_values": -9}, [2, NAN, 1]),
        ("date,cases_a,cases_b / @1,2,1 / @2,0,4", "ambiguous", {"count": [1, 2]}, [3, 4]),
        (
            "date,n,kind / @1,2,cases / @1,1,deaths / @2,5,cases",
            "'kind'.*different series",
            {"where": {"kind": "Cases"}},
            [2, 5],
        ),
        (
            "date,sex,cases / @1,f,2 / @1,m,1 / @1,All,3",
            "'All' includes",
            {"where": {"sex": ["f", "m"]}},
            [3],
        ),
        ("id,date / 1,@1 / 2, / 3,@2 / 4,NA", "Line 3.*2 rows", {"missing": "drop"}, [1, 1]),
        ("id,date / 1,@1 / 2,later / 3,@2", "'later'", {"na_values": "later"}, [1, 1]),
        ("date,cases / @1,2 / @2, / @3,5", "Line 3", {"missing": "zero"}, [2, 0, 5]),
        ("date,cases / @1,2 / @2, / @4,5", "Line 3", {"missing": "unwatched"}, [2, NAN, NAN, 5]),
        (
            "day,cases / 1,2 / 8,3 / 15,1 / 23,4 / 30,2",
            "7 apart",
            {"width": "next"},
            [2, 3, 1, 4, 2],
        ),
    ],
)
def test_an_error_names_the_cause_and_the_argument(read, text, cause, argument, cases):
    with pytest.raises(ValueError, match=f"{cause}.*{next(iter(argument))}="):
        read(text)
    assert_cases(read(text, **argument), cases)


@pytest.mark.parametrize(
    ("text", "first", "argument", "cases"),
    [
        ("x / 3 / 1 / 3 / 2", [1, 2, 3, 3], {"count": "x"}, [3, 1, 3, 2]),
        ("id,onset / 1,0 / 2,4 / 3,0 / 4,6", [0, 0, 4, 6], {"na_values": 0}, [4, 6]),
        ("id,day / 1,3 / 2,999 / 3,4 / 4,6", [3, 4, 6, 999], {"na_values": 999}, [3, 4, 6]),
        ("id,date,n_meals / 1,@1,4 / 2,@2,0", [1, 1], {"count": "n_meals"}, [4, 0]),
        ("date,stool count / @1,4 / @1,3", [7], {"count": False}, [2]),
        ("id,date,flu / 1,@1,4 / 2,@2,0 / 3,@3,2", [1, 1, 1], {"count": "flu"}, [4, 0, 2]),
        ("id,date,ill / 1,@1,1 / 2,@1,0", [2], {"where": {"ill": 1}}, [1]),
        ("id,date,what / 1,@1,onset / 1,@2,death", [1, 1], {"where": {"what": "onset"}}, [1]),
        ("date,n,lab / @1,2,yes / @1,1,no", [3], {"where": {"lab": "yes"}}, [2]),
        ("date,cases / @1,2 / @1,2", [4], {"where": {}}, [4]),
        ("date,cases / @1,0 / @3,2", [0, 0, 2], {"missing": "unwatched"}, [0, NAN, 2]),
        ("date,cases,reporting / @1,2,yes / @2,0,no", [2, NAN], {"watched": False}, [2, 0]),
        (
            "day,cases / " + " / ".join(f"{day},{day // 2}" for day in range(1, 9)),
            [0, 1, 1, 2, 2, 3, 3, 4],
            {"cumulative": True},
            [0, 1, 0, 1, 0, 1, 0, 1],
        ),
    ],
)
def test_a_reading_that_may_be_right_is_kept_with_a_warning(read, text, first, argument, cases):
    with pytest.warns(UserWarning, match=f"{next(iter(argument))}=") as caught:
        events = read(text)
    assert_cases(events, first)
    assert caught[0].filename == __file__
    assert str(caught[0].message) in events.notes
    assert_cases(read(text, **argument), cases)


@pytest.mark.parametrize("stray", ["1900-01-01", "2032-06-02", "2022-06-02"])
def test_a_date_far_from_the_others_is_pointed_out(read, stray):
    text = f"id,date / 1,@1 / 2,{stray} / 3,@2 / 4,@4"
    with pytest.warns(UserWarning, match=f"line 3.*{stray}.*na_values="):
        assert len(read(text)) == 4
    assert_cases(read(text, na_values=stray), [1, 1, 0, 1])


def test_uneven_rows_have_their_own_edges(read):
    totals = read("date,cumulative / @1,2 / @2,3 / @5,9")
    assert (totals.counts.tolist(), totals.edges.tolist()) == ([2, 1, 6], [0, 1, 2, 5])
    assert totals.origin == pd.Timestamp("2023-06-01")
    months = read("date,cases / 2023-12-01,1 / 2024-01-01,4 / 2024-02-01,2", width="next")
    assert months.edges.tolist() == [0, 31, 62, 91]
    weeks = read("week,cases / 2022-W52,2 / 2023-W01,5")
    assert (weeks.edges.tolist(), weeks.origin) == ([0, 7, 14], pd.Timestamp("2022-12-26"))
    assert read("cases / 2 / 5", width=7).edges.tolist() == [0, 7, 14]


def test_a_named_running_total_is_not_added_up(read):
    text = "date,cumulative,deaths / @1,2,0 / @2,7,1"
    with pytest.warns(UserWarning, match="cumulative=False"):
        assert_cases(read(text, count="cumulative"), [2, 5])
    assert_cases(read(text, count="cumulative", cumulative=False), [2, 7])


def test_weeks_that_begin_again_are_a_new_year(read):
    with pytest.warns(UserWarning, match=r"line 4.*New Year"):
        assert_cases(read("week,cases / 51,1 / 52,4 / 1,6"), [1, 4, 6])


@pytest.mark.parametrize("arguments", [{}, {"date_format": "%d/%m/%y"}])
def test_a_year_of_two_digits_is_not_in_the_future(arguments):
    assert from_text("onset / 25/04/67", **arguments).origin == pd.Timestamp("1967-04-25")
    assert from_text("onset / 25/04/14", **arguments).origin == pd.Timestamp("2014-04-25")


def test_numbers_in_bed_are_prevalence(read):
    text = "date,in bed,at school / @2,4,96 / @1,1,99 / @4,3,97"
    with pytest.raises(ValueError, match=r"'in bed'.*Prevalence"):
        read(text)
    with pytest.warns(UserWarning, match="Prevalence"):
        read(text, count="in bed")
    surveys = read(text, Prevalence, count="in bed")
    assert (surveys.times.tolist(), surveys.values.tolist()) == ([1, 2, 4], [1, 4, 3])
    assert surveys.origin == pd.Timestamp("2023-06-01")
    assert "3 surveys" in surveys.notes[-1]


def test_remarks_survive_pickling_and_leave_a_studys_digest_alone():
    events = from_text("date,cases / @1,2 / @2,5")
    assert pickle.loads(pickle.dumps(events)).notes == events.notes != ()
    same = Events.from_counts(pd.Series([2, 5], pd.date_range("2023-06-01", periods=2)))
    assert list(vars(events)) == ["_placed"]
    assert digest(events._placed.notes) == digest(same._placed.notes)


def test_a_frames_own_types_are_kept():
    days = pd.date_range("2023-06-01", periods=3)
    assert_cases(Events.from_frame(pd.Series([2, 0, 5], days, name="cases")), [2, 0, 5])
    counts = pd.DataFrame({"cases": pd.array([2, None, 5], "Int64")}, days)
    assert_cases(Events.from_frame(counts, missing="unwatched"), [2, NAN, 5])
    waits = pd.DataFrame({"time": pd.to_timedelta([6, 36], "h")})
    assert_cases(Events.from_frame(waits), [0.25, 1.5])
    with pytest.raises(ValueError, match="whole"):
        Events.from_frame(pd.DataFrame({"day": [1], "cases": [1.234]}))


def test_a_sheet_may_have_titles_and_neighbours(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Ward 3")
    for row in (["Norovirus"], [], [None, "Date", "Cases"], [None, datetime.date(2023, 6, 1), 2]):
        sheet.append(row)
    book.save(tmp_path / "cases.xlsx")
    with pytest.raises(ValueError, match="'Ward 3' with sheet="):
        Events.from_excel(tmp_path / "cases.xlsx")
    assert_cases(Events.from_excel(tmp_path / "cases.xlsx", sheet="Ward 3"), [2])
    with pytest.raises(ValueError, match="from_excel"):
        Events.from_csv(tmp_path / "cases.xlsx")
    with pytest.raises(ValueError, match="from_csv"):
        Events.from_excel(io.BytesIO(b"date,cases"))


@pytest.mark.parametrize("reader", [Events.from_csv, Events.from_excel])
def test_a_huge_file_is_refused_without_being_read_whole(tmp_path, reader):
    with (tmp_path / "huge").open("w+b") as file:
        file.truncate(100 * MOST_BYTES)  # sparse
        with pytest.raises(ValueError, match="limit of 50 MB"):
            reader(file)
        assert file.tell() == MOST_BYTES + 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"where": {"sex": "x"}}, "No row has 'x'.*'f', 'm'"),
        ({"where": "sex == 'f'"}, "where must map"),
        ({"missing": True}, "missing must be"),
        ({"watched": "sex"}, "true or false"),
        ({"count": ["cases", 2]}, "none twice"),
        ({"count": False, "cumulative": True}, "needs a column of counts"),
        ({"width": "week"}, "'next' or 'previous'"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        from_text("date,sex,cases / @1,f,2 / @2,m,5", **arguments)
