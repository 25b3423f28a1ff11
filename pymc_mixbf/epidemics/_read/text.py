"""From a file to its rows of cells."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A line list of a million cases fits, and is read in under a minute. No model here takes more.
MOST_BYTES = 50_000_000
_MOST_COLUMNS = 16_384  # as in Excel; a column for each day of 44 years fits
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_DELIMITERS = "\t;|,"
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a")) | {0x2212: "-", 0x2013: "-"}
_COMMA_NUMBER = re.compile(r"\s*[-+]?\d+(,\d+)?\s*")
_SPELLED_DATE = re.compile(r"\s*(\w+,\s*)?[^\W\d]+\.? \d{1,2}(st|nd|rd|th)?, ?\d{4}\s*")


@dataclass(frozen=True, slots=True)
class Row:
    line: int
    cells: tuple[str, ...]  # without the empty ones at the end
    width: int  # with them

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def make_row(line: int, texts: Iterable[str]) -> Row:
    cells = [" ".join(text.split()) for text in texts]
    width = len(cells)
    while cells and not cells[-1]:
        cells.pop()
    check_width(line, len(cells))
    return Row(line, tuple(cells), width)


def check_width(line: int, cells: int) -> None:
    if cells > _MOST_COLUMNS:
        raise ValueError(
            f"Line {line} has {cells:,} cells, and the limit is {_MOST_COLUMNS:,}. Give each case "
            "or interval a row of its own."
        )


def normalised(text: str) -> str:
    return unicodedata.normalize("NFKC", text).translate(_INVISIBLE)


def read_whole(source: Any) -> bytes | str:
    """No more than the limit is ever read."""
    if isinstance(source, str | os.PathLike):
        with Path(source).expanduser().open("rb") as file:
            return read_whole(file)
    if not hasattr(source, "read"):
        hint = " For a DataFrame, use from_frame." * hasattr(source, "columns")
        raise ValueError(f"Pass a file name or an open file, not {type(source).__name__}.{hint}")
    data = source.read(MOST_BYTES + 1)
    while len(data) <= MOST_BYTES and (more := source.read(MOST_BYTES + 1 - len(data))):
        data += more  # a pipe gives what it has
    if len(data) > MOST_BYTES:
        raise ValueError(
            f"The file is larger than the limit of {MOST_BYTES / 1e6:.0f} MB. Load it with pandas, "
            "and pass the rows and the columns that are needed to from_frame."
        )
    return data


def read_text(source: Any, encoding: str | None) -> str:
    data = read_whole(source)
    return normalised(data if isinstance(data, str) else _decode(data, encoding))


def _decode(data: bytes, encoding: str | None) -> str:
    if data.startswith(_WORKBOOKS):
        raise ValueError("This is a workbook or an archive, not text. Read it with from_excel.")
    chosen = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if chosen is None and data.count(0) > len(data) / 8:
        chosen = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        return data.decode(chosen or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not a known encoding.") from None
    except UnicodeDecodeError as error:
        if chosen:
            raise ValueError(f"The file is not {chosen}: {error}. Pass its encoding=.") from None
    # Digits and separators are the same in every Windows code page, so the values are too.
    return data.decode("cp1252", errors="replace")


def split_rows(text: str, delimiter: str | None, decimal: str | None) -> tuple[list[Row], str]:
    """The rows, and the delimiter, which is empty for a single column."""
    text = re.sub(r"\r\n?", "\n", text)
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):  # Excel's hint
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    if delimiter is None:
        delimiter = _delimiter(text, decimal)
    elif len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, not {delimiter!r}.")
    return _rows(text, delimiter, strict=True), delimiter


def _rows(text: str, delimiter: str, *, strict: bool = False) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter or "\x1f", skipinitialspace=True)
    rows, line = [], 1
    try:
        for record in reader:
            if strict and reader.line_num > line and _swallows_rows(record, delimiter):
                raise csv.Error("a quotation mark is not closed, and hides the rows after it")
            rows.append(make_row(line, record))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"Line {line} cannot be read: {error}.") from None
    return rows


def _swallows_rows(record: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines goes on with what looks like a row of the table."""
    later = [line for cell in record for line in cell.split("\n")[1:]]
    least = max(len(record) - 1, 1) if delimiter else 0
    return any(re.search(r"\d", x) and x.count(delimiter or "\n") >= least for x in later)


def _delimiter(text: str, decimal: str | None) -> str:
    for candidate in _DELIMITERS:
        rows = _rows(text, candidate) if candidate in text else []
        widths = Counter(len(row.cells) > 1 for row in rows if row.cells)
        if widths[True] and widths[True] >= widths[False]:
            return candidate if candidate != "," or _commas_divide(text, decimal) else ""
    # One column, perhaps with empty ones beside it.
    return next((d for d in _DELIMITERS if re.search(re.escape(d) + " *$", text, re.M)), "")


def _commas_divide(text: str, decimal: str | None) -> bool:
    """False if they are decimal commas, or those of "March 3, 2024", in a single column."""
    lines = [line for line in text.split("\n") if line.strip(", ")]
    for pattern in (_SPELLED_DATE, _COMMA_NUMBER):
        first = next((i for i, line in enumerate(lines) if pattern.fullmatch(line)), len(lines))
        if first == len(lines) or not all(map(pattern.fullmatch, lines[first:])):
            continue
        if pattern is _SPELLED_DATE or decimal == ",":
            return False
        if first or decimal:
            return bool(decimal) or "," in lines[first - 1]
        raise ValueError(
            f"{next(x for x in lines if ',' in x).strip()!r} is ambiguous, as there is no header. "
            "Pass decimal=',' if it is one number, or delimiter=',' if it is two columns."
        )
    return True
