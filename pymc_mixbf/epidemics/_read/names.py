"""What the name of a column, or a word in a cell, says about its meaning."""

import re
from functools import lru_cache

from pymc_mixbf.epidemics._read.values import plain


def _vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


WEEK = _vocabulary("week wk epiweek isoweek woche kw meldewoche semaine semana settimana")
YEAR = _vocabulary("year yr epiyear isoyear jahr meldejahr annee ano anno jaar")
MONTH = _vocabulary("month monat mois mes mese maand")
DAY = _vocabulary("day tag jour dia giorno dag")
TIME = _vocabulary(
    "time t day date datetime timestamp week onset removal removed datum tag zeit woche jour temps "
    "semaine fecha dia tiempo semana giorno dag tijd"
)
CASES = _vocabulary("cases incidence removals falle faelle fallzahl cas casos casi gevallen")
NUMBER_OF = _vocabulary("count n frequency freq events anzahl nombre aantal")  # of anything
# These count cases in a table of days, and describe one person in a line list.
PEOPLE = _vocabulary("patients persons people")  # who may also be a denominator
ILL = PEOPLE | _vocabulary(
    "ill sick confirmed onsets infections infected positive positives notifications admissions "
    "erkrankte malades confirmados"
)
FILLER = _vocabulary(
    "new daily weekly per day week of the no nr num number total reported observed case event "
    "removal onset obs"
)
RUNNING = _vocabulary("cumulative cum cumul cumulated cumsum accumulated ytd kumuliert acumulados")
AMOUNT = _vocabulary("value total number wert valeur valor")  # alone, these describe no person
PRESENT = _vocabulary(
    "bed prevalence prevalent active current currently occupancy occupied absent convalescent "
    "hospitalised hospitalized inpatients"
)
PERSON = _vocabulary("case patient person subject")
IDENTIFIER = PERSON | _vocabulary("id record row index no")
LABEL = IDENTIFIER | {"age"}
WATCHED = _vocabulary("reporting watched surveillance monitored monitoring")
IS_CASE = _vocabulary("ill sick case confirmed infected symptomatic krank malade")
PLACE = _vocabulary(
    "region district county state province country city town village ward area location place site "
    "school hospital kreis land"
)
STRATUM = PLACE | _vocabulary(
    "age sex gender class household family room alter altersgruppe geschlecht"
)
OTHER_SERIES = _vocabulary(
    "recovered recoveries recovery death deaths dead died deceased discharged convalescent tests "
    "tested vaccinated cumulative active"
)
TOTAL = _vocabulary("total totals subtotal sum summe gesamt insgesamt totaal totale")
NOT_A_CASE = frozenset({"not a case", "non-case", "non case", "discarded", "ruled out", "control"})
MISSING = _vocabulary("na n/a nan nat inf -inf null none ? - unknown #n/a <na>")
TRUE = _vocabulary("true t yes y 1 1.0 wahr ja vrai oui si")
FALSE = _vocabulary("false f no n 0 0.0 falsch nein faux non")
_TIME_OR_COUNT = _vocabulary("t onset removal removed")
_AGE_BAND = re.compile(r"\d\D+\d|\d ?\+|[<>]")
_DERIVED = re.compile(r"(?<![\d-])(7|14|28)[-_ ]?[^\W\d_]|(?<!\d)100|%")


@lru_cache(maxsize=4096)
def spelled(name: str) -> frozenset[str]:
    """The words of a name such as "NewCases" or "new_cases"."""
    return frozenset(re.findall(r"[^\W\d_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))


def words(name: str) -> frozenset[str]:
    """With the singular of each plural, except that "cases" is not "case"."""
    found = spelled(name)
    return found | {word[:-1] for word in found if word.endswith("s") and word != "cases"}


def counts_something(name: str) -> bool:
    """As "cases" and "n per day" do, but "case id" and "time of events" do not."""
    found = words(name)
    timed = found & TIME and not found & {"per", "new", "daily"}
    return bool(found & (CASES | NUMBER_OF)) and not timed and "id" not in found


def only_about_cases(name: str) -> bool:
    """As "new cases" and "No. ill" are, but "n_contacts" and "secondary cases" are not."""
    return spelled(name) <= CASES | NUMBER_OF | ILL | FILLER | RUNNING | {"counts"}


def is_label(name: str) -> bool:
    """As "case id" and "age" are, but "case count" and "age 5-14" are not."""
    counts = counts_something(name) or counts_the_ill(name) or _AGE_BAND.search(name)
    return bool(words(name) & LABEL) and not counts


def edge(name: str) -> str | None:
    """Whether it says that a date is the "start" or the "end" of an interval."""
    text = " ".join(spelled(name))
    if re.search(r"\b(week)?(end(e|ed|ing)?(date)?|fin)\b", text) or plain(name) == "w/e":
        return "end"
    return "start" if re.search(r"\b(week)?(start|begin|commenc|debut)", text) else None


def is_derived(name: str) -> bool:
    """Whether it is of a rate or a moving sum, as "cases per 100,000" and "cases 7d" are."""
    return bool(_DERIVED.search(name))


def is_other(name: str) -> bool:
    """Whether it is of something besides new cases: deaths, a running total, a rate."""
    return bool(words(name) & (OTHER_SERIES | PRESENT | RUNNING)) or is_derived(name)


def is_total(name: str) -> bool:
    """As "total cases" is, which may be a running total, or else the cases of all kinds."""
    return bool(words(name) & TOTAL) and only_about_cases(name) and not words(name) & ILL


def is_no_count(name: str) -> bool:
    """Whether it is of a code, a group, an age or a time."""
    found = words(name)
    if found & {"id", "code"} or ("age" in found and is_label(name)):
        return True
    counts = found & (CASES | NUMBER_OF | ILL | PRESENT | OTHER_SERIES | {"new"})
    timed = found & (TIME - _TIME_OR_COUNT | WEEK | MONTH | YEAR) and not counts
    return bool(
        timed or (found and spelled(name) <= STRATUM | {"no", "number"} and found & STRATUM)
    )


def counts_the_ill(name: str) -> bool:
    found = spelled(name)
    return (bool(found & ILL) or found in ({"number"}, {"new"})) and only_about_cases(name)
