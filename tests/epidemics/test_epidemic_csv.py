"""Files as people save them give the same events as the clean file, or an error that says why."""

import io

import pandas as pd
import pytest

from pymc_mixbf.epidemics import Events

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COUNTS = "date,cases\n2024-03-11,1\n2024-03-12,0\n2024-03-13,2\n"
TIMES = Events([0.412, 1.303, 2.5])
DAILY = Events.from_counts(pd.Series([1, 0, 2], pd.date_range("2024-03-11", periods=3)))


def read(text, saved_as="utf-8", **arguments):
    return Events.from_csv(io.BytesIO(text.encode(saved_as)), **arguments)


def test_a_path_is_read(tmp_path):
    (tmp_path / "cases.csv").write_text(COUNTS)
    events = Events.from_csv(tmp_path / "cases.csv")
    assert (events.counts.tolist(), events.end) == ([1, 0, 2], 3)
    assert events.notes == (
        "Read 3 cases: times from column 'date', and counts from column 'cases'.",
    )
    assert events == DAILY


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings(encoding):
    text = "Fälle im März\r\n" + COUNTS.replace("date,cases", "Datum,Fälle").replace("\n", "\r\n")
    assert read(text, encoding) == DAILY


@pytest.mark.parametrize(
    "text",
    [
        COUNTS.replace(",", ";"),
        COUNTS.replace(",", "\t"),
        COUNTS.upper(),
        COUNTS.replace(",2\n", ",2.000E+00\n"),
        "sep=;\n" + COUNTS.replace(",", ";"),
        "Ward 3 outbreak,\n,\n" + COUNTS,
        "Exported,2024-05-01\n\n" + COUNTS,
        COUNTS + "Total,3\n",
        "2024-03-11,1\n2024-03-12,0\n2024-03-13,2",
        " Cases , Date \n2.0,2024-03-13\n,\n\n1,2024-03-11\n",
        "date,new cases,cumulative cases\n2024-03-11,1,1\n2024-03-13,2,3\n",
        "date,cases\n45362,1\n45363,0\n45364,2\n",
        "id,onset,age\n1,13/03/2024,40\n2,11/03/2024,7\n3,13/03/2024,61\n",
        "onset\n3/11/24\n3/13/24\n3/13/24\n",
        "onset\n11-MAR-2024\n13.03.2024\n20240313\n",
        "onset\nMarch 11, 2024\nMarch 13, 2024\nMarch 13th, 2024\n",
        "onset\n11. März 2024\n2024/03/13\n2024-03-13 00:00:00\n",
    ],
)
def test_spellings_of_one_table(text):
    assert read(text) == DAILY


@pytest.mark.parametrize(
    "text",
    [
        "time\n0.412\n1.303\n2.5\n",
        "2.5\n0.412\n1.303",
        "Zeit\n0,412\n1,303\n2,5\n",
        "Outbreak, ward 3\nTime\n0,412\n1,303\n2,5\n",
        "Case times in days\nx\n0.412\n1.303\n2.5\n",
        "case;time\nA;0,412\nB;1,303\nC;2,5\n",
        ",time\n0,0.412\n1,1.303\n2,2.5\n",
        'time\n"0,412"\n"1,303"\n"2,5"\n',
    ],
)
def test_spellings_of_one_list(text):
    assert read(text) == TIMES


@pytest.mark.parametrize(
    ("text", "argument", "value", "cases"),
    [
        ("onset\n01/02/2024\n03/02/2024\n", "dayfirst", True, [1, 0, 1]),
        ("onset,report\n2024-03-01,2024-03-04\n2024-03-02,2024-03-04\n", "time", "Report", [2]),
        ("date,men,women\n2024-03-01,1,2\n", "count", "women", [2]),
        ("date,weight\n2024-03-01,70\n", "count", False, [1]),
        ("date,cases\n2024-03-01,1\n2024-03-08,2\n2024-03-15,3\n", "width", 7, [1, 2, 3]),
        ("1,4\n2,5\n", "delimiter", ",", [4, 5]),
        ("date\n2024_061\n2024_062\n", "date_format", "%Y_%j", [1, 1]),
    ],
)
def test_a_doubt_names_the_argument_that_settles_it(text, argument, value, cases):
    with pytest.raises(ValueError, match=f"{argument}="):
        read(text)
    assert read(text, **{argument: value}).counts.tolist() == cases


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (COUNTS.replace(",0", ",-2"), "Line 3.*negative"),
        (COUNTS.replace(",0", ",0.5"), "Line 3.*whole"),
        (COUNTS.replace(",0", ","), "Line 3 has nothing"),
        (COUNTS.replace("03-12", "02-30"), "Line 3.*not a date"),
        (COUNTS + "Total,4\n", "Line 5.*total"),
        ("case,time\nA,\nB,2.5\n", "Line 2 has nothing"),
        ("case,time\nA,unclear\nB,2.5\n", "Line 2"),
        ("time\nunclear\n1\n2\n", "Line 2"),
        ("time\n#DIV/0!\n1\n2\n", "Line 2"),
        ("NA\n1\n2\n", "Line 1"),
        ("time\n1\nday two\n3\n", "Line 3"),
        ("onset\n13/03/2024\n03/14/2024\n", "another order"),
        ('date,note\n2024-03-11,"ill\n2024-03-12,well\n', "quotation mark"),
        ("date,cases\n", "no rows"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_no_row_is_dropped_in_silence(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_the_window_can_be_set():
    events = read(COUNTS, origin="2024-03-10", end="2024-03-14")
    assert (events.counts.tolist(), events.end) == ([0, 1, 0, 2, 0], 5)
    assert read(COUNTS, end=None).end is None
    assert read("day,cases\n2,4\n3,2\n", origin=1) == Events.from_counts([0, 4, 2])
    assert "origin=" in read("day,cases\n2,4\n3,2\n").notes[0]
