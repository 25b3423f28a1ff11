"""From cells to numbers and dates. One convention must fit a whole column."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache

import numpy as np
import pandas as pd

from pymc_mixbf._records import FloatArray

Cells = Sequence[tuple[int, str]]  # with their line numbers

_GROUPED = {mark: rf"[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+" for mark, other in (".,", ",.")}  # noqa: RUF001
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:{grouped}(?:[{mark}]\d*)?|(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?)"
    )
    for mark, grouped in _GROUPED.items()
}
# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?:,? (?:at )?|t)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?"
    r" ?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$"
)
_COMPACT = re.compile(r"((?:1[6-9]|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)")
_WEEK = re.compile(r"(?:.*\()?((?:19|20)\d\d)[-_ /]?w(\d\d?)\)?")  # alone, or after its dates
_BARE_WEEK = re.compile(r"((?:19|20)\d\d)[-_ /](\d\d?)")
_LEAP_YEAR = 2000  # stands in for a missing one, so that 29 February is a date


def plain(text: str) -> str:
    """In lower case, without accents."""
    return "".join(
        c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c)
    )


def looks_numeric(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def looks_dated(text: str, date_format: str | None = None) -> bool:
    if date_format is not None:
        return _formatted(text, date_format) is not None
    return any(_date(text, dayfirst) for dayfirst in (True, False))


def year_and_week(text: str, *, bare: bool = False) -> tuple[int, int] | None:
    """Of "2024-W11", and with `bare` of "2024-11" too."""
    found = _WEEK.fullmatch(text.casefold()) or (bare and _BARE_WEEK.fullmatch(text))
    return (int(found[1]), int(found[2])) if found else None


def week_start(year: int, week: int, *, mmwr: bool) -> datetime | None:
    """None if the year has no such week.

    Week 1 is the one with 4 January. ISO weeks begin on Monday, and MMWR weeks on Sunday.
    """
    fourth = datetime(year, 1, 4)
    start = fourth + timedelta(weeks=week - 1, days=-((fourth.weekday() + mmwr) % 7))
    return start if (start + timedelta(days=3)).year == year else None


def is_weekly(date_format: str) -> bool:
    """Whether it has a week and no day."""
    return bool(re.search("%[UVW]", date_format)) and not re.search("%[aAdjuw]", date_format)


def has_year(date_format: str) -> bool:
    return bool(re.search("%[cxyGY]", date_format))


def readings(text: str) -> list[float | datetime]:
    """The dates, or else the number, that a cell may stand for."""
    dates = [date.replace(tzinfo=None) for order in (True, False) if (date := _date(text, order))]
    if dates or not _NUMBER["."].fullmatch(text):
        return [*dates]
    return [float(re.sub(r"[^-+\deE.]", "", text))]


def same_value(text: str, other: str) -> bool:
    """However each is spelled."""
    return plain(text) == plain(other) or bool(set(readings(text)) & set(readings(other)))


def numbers(
    cells: Cells, decimal: str | None, *, whole: bool = False, likely: str = ""
) -> FloatArray:
    """`likely` is the decimal mark to assume where both fit, as they do "1.234"."""
    found, failures = {}, []
    for mark in decimal or ".,":
        bad = next((cell for cell in cells if not _NUMBER[mark].fullmatch(cell[1])), None)
        if bad is None:
            digits = (re.sub(rf"[^-+\deE{mark}]", "", text) for _, text in cells)
            found[mark] = np.array([float(text.replace(",", ".")) for text in digits])
        else:
            failures.append(bad)
    if not found:
        line, text = max(failures)
        hint = (
            " The column mixes decimal marks, or decimal= is wrong." if looks_numeric(text) else ""
        )
        raise ValueError(
            f"Line {line}: {text!r} is not a finite number.{hint or ' ' + _marks(text)}"
        )
    if whole:
        found = {mark: x for mark, x in found.items() if not np.any(x % 1)} or found
    first, *others = found.values()
    if not others or np.array_equal(first, others[0]):
        return first
    if likely:
        return found[likely]
    line, text = cells[int(np.argmax(first != others[0]))]
    raise ValueError(
        f"Line {line}: {text!r} is ambiguous, since its mark may group thousands. Pass the decimal "
        "mark as decimal='.' or decimal=','."
    )


def _marks(text: str) -> str:
    return f"If it stands for no value, pass na_values={text!r}."


def dates(cells: Cells, dayfirst: bool | None, date_format: str | None) -> list[datetime]:
    if date_format is not None:
        ways = [[_formatted(text, date_format) for _, text in cells]]
    else:
        orders = (True, False) if dayfirst is None else (dayfirst,)
        ways = [[_date(text, order) for _, text in cells] for order in orders]
    whole = [reading for reading in ways if all(reading)]
    if not whole:
        line, text = max(cells[reading.index(None)] for reading in ways)
        if looks_dated(text) and date_format is None:
            raise ValueError(
                f"Line {line}: {text!r} has day and month in another order than "
                + ("earlier rows." if dayfirst is None else f"dayfirst={dayfirst} says.")
            )
        if date_format is None and looks_dated(f"{text} {_LEAP_YEAR}"):
            raise ValueError(
                f"Line {line}: {text!r} has no year. Give it one, or pass a date_format= such as "
                "'%d %b' or '%m/%d', with the first date as origin=."
            )
        raise ValueError(
            f"Line {line}: {text!r} is not a date. Correct it, or pass date_format=. "
            + _marks(text)
        )
    if whole[0] != whole[-1]:
        line, text = next(c for c, a, b in zip(cells, *whole, strict=True) if a != b)
        raise ValueError(
            f"Line {line}: day and month are ambiguous in {text!r}, and no row settles it. Pass "
            "dayfirst=True or dayfirst=False."
        )
    return [date for date in whole[0] if date]


def date_index(cells: Cells, found: list[datetime], *, by_day: bool) -> pd.DatetimeIndex:
    """Midnights name days, whatever their zone. Other times are put in the first one's zone.

    With `by_day` each keeps its own clock, or daylight saving could move it to another date.
    """
    if all(date.time() == datetime.min.time() for date in found):
        return pd.DatetimeIndex([date.replace(tzinfo=None) for date in found])
    for (line, text), date in zip(cells, found, strict=True):
        if (date.tzinfo is None) != (found[0].tzinfo is None):
            raise ValueError(
                f"Line {line}: give a time zone in every row or in none, unlike {text!r}."
            )
        if ":" not in text and any(":" in other for _, other in cells):
            raise ValueError(
                f"Line {line}: {text!r} has no time of day, but other rows do. Give it one, or "
                "remove the others."
            )
    if by_day:
        return pd.DatetimeIndex([date.replace(tzinfo=None) for date in found])
    zone = min(found).tzinfo
    return pd.DatetimeIndex([date.astimezone(zone) if zone else date for date in found])


def _formatted(text: str, date_format: str) -> datetime | None:
    if not has_year(date_format):
        text, date_format = f"{text} {_LEAP_YEAR}", f"{date_format} %Y"
    try:
        if is_weekly(date_format):
            return _formatted_week(text, date_format)
        date = datetime.strptime(text, date_format)
        return date.replace(year=_full_year(date.year % 100)) if "%y" in date_format else date
    except ValueError:
        return None


def _formatted_week(text: str, date_format: str) -> datetime | None:
    """`strptime` ignores a week that has no weekday, and rolls a week too many into January."""
    if "%V" in date_format:
        date_format = date_format.replace("%Y", "%G")
    start = datetime.strptime(f"{text} {int('%U' not in date_format)}", f"{date_format} %w")
    spellings = (text, *(f"{start + timedelta(days):{date_format}}" for days in (0, 6)))
    given, *ends = (re.sub(r"\D|(?<!\d)0", "", spelling) for spelling in spellings)
    return start if given in ends else None


@lru_cache(maxsize=1 << 16)  # a line list has the same dates many times
def _date(text: str, dayfirst: bool) -> datetime | None:
    text = _WEEKDAY.sub("", plain(text))
    if week := year_and_week(text):
        return week_start(*week, mmwr=False) or week_start(*week, mmwr=True)
    clock = _CLOCK.search(text)
    parts = _year_month_day(text[: clock.start()] if clock else text, dayfirst)
    if parts is None:
        return None
    try:
        return _at(datetime(*parts), clock) if clock else datetime(*parts)
    except ValueError:
        return None


def _year_month_day(text: str, dayfirst: bool) -> tuple[int, int, int] | None:
    if compact := _COMPACT.fullmatch(text):
        return int(compact[1]), int(compact[2]), int(compact[3])
    if looks_numeric(text):
        return None
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b|[年月日]", " ", text)
    words = re.findall(r"\d+|[^\W\d]+|[^-\s/.,]", text)
    digits, named = [w for w in words if w.isdecimal()], [w for w in words if not w.isdecimal()]
    if len(words) != 3 or len(named) > 1:
        return None
    if named:
        months = [
            number
            for number, names in enumerate(_MONTHS, 1)
            if len(named[0]) > 2 and any(name.startswith(named[0]) for name in names.split())
        ]
        if len(months) != 1:
            return None
        year, day = digits if len(digits[0]) == 4 else digits[::-1]
        month = str(months[0])
    elif len(digits[0]) == 4:
        year, month, day = digits
    else:
        day, month, year = digits if dayfirst else (digits[1], digits[0], digits[2])
    if len(year) not in (2, 4) or len(day) > 2 or len(month) > 2:
        return None
    return int(year) if len(year) == 4 else _full_year(int(year)), int(month), int(day)


def _full_year(digits: int) -> int:
    """Cases are not in the future, give or take the next few years of a planning exercise."""
    latest = datetime.now().year + 5
    return latest - (latest - digits) % 100


def _at(day: datetime, clock: re.Match[str]) -> datetime:
    hour, minute, second, half, zone = clock.groups()
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    time = day.replace(hour=hours, minute=int(minute))
    time += timedelta(seconds=float((second or "0").replace(",", ".")))
    if zone is None:
        return time
    offset = UTC if zone.isalpha() else datetime.strptime(zone.ljust(5, "0"), "%z").tzinfo
    return time.replace(tzinfo=offset)
