"""Paragraphs and tables in Markdown or LaTeX. All text is escaped, so a name stays a name."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Protocol

_LATEX = {
    **{c: f"\\{c}" for c in "#$%&_{}"},
    **{c: f"{{{c}}}" for c in "[]*`"},  # which would end a row's break, or form ligatures
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "±": r"$\pm$",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "…": r"\ldots{}",
}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)$")
_GREEK_CAPITALS = [
    "GAMMA",
    "DELTA",
    "THETA",
    "LAMDA",
    "XI",
    "PI",
    "SIGMA",
    "UPSILON",
    "PHI",
    "PSI",
    "OMEGA",
]
_PLAIN_LATIN = set("ßÆæØøŒœŁł¡¿§©°µ")
_PLAIN_ACCENTS = set(
    "\u0300\u0301\u0302\u0303\u0308\u030a\u0327"
)  # that any LaTeX has on any vowel
_MARKDOWN = re.compile(r"[\\`*\[\]<>|$&~#]|(?<![^\W_])_|_(?![^\W_])")


class Markup(Protocol):
    def paragraph(self, text: str, heading: str = "") -> str: ...

    def table(self, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
        """The first column is set to the left, and the others to the right."""


def markup_of(name: str) -> Markup:
    if not isinstance(name, str) or name.lower() not in ("markdown", "latex"):
        raise ValueError(f'format must be "markdown" or "latex", not {name!r}.')
    return _Markdown() if name.lower() == "markdown" else _Latex()


def _one_line(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


class _Markdown:
    @staticmethod
    def _escaped(text: str) -> str:
        # A tilde or a comparison that stands between spaces means nothing in Markdown.
        words = _one_line(text).split(" ")
        return " ".join(w if w in ("~", "<", "*") else _MARKDOWN.sub(r"\\\g<0>", w) for w in words)

    def paragraph(self, text: str, heading: str = "") -> str:
        return f"**{heading}.** " * bool(heading) + self._escaped(text)

    def table(self, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
        rule = [":--", *["--:"] * (len(header) - 1)]
        first, *rest = ([self._escaped(cell) for cell in row] for row in [header, *rows])
        return "\n".join(f"| {' | '.join(row)} |" for row in [first, rule, *rest])


class _Latex:
    """It needs no package."""

    @staticmethod
    def _escaped(text: str) -> str:
        text = "".join(map(_latex_character, unicodedata.normalize("NFC", _one_line(text))))
        return re.sub(r"(?<![^\s(])'(?=\S)", "`", text.replace("--", "-{}-").replace("--", "-{}-"))

    def paragraph(self, text: str, heading: str = "") -> str:
        return f"\\textbf{{{heading}.}} " * bool(heading) + self._escaped(text)

    def table(self, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
        def cell(text: str) -> str:
            return re.sub(r"^-(?=\d)", "$-$", self._escaped(text))

        first, *rest = (" & ".join(map(cell, row)) + r" \\" for row in [header, *rows])
        opening = f"\\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}"
        lines = [opening, r"\hline", first, r"\hline", *rest, r"\hline", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"])


def _latex_character(c: str) -> str:
    if c in _LATEX or c.isascii():
        return _LATEX.get(c, c)
    if c in _PLAIN_LATIN or (
        ord(c) < 256 and unicodedata.normalize("NFD", c)[-1] in _PLAIN_ACCENTS
    ):
        return c
    if greek := _GREEK.match(unicodedata.name(c, "")):
        word = greek[2].lower().replace("lamda", "lambda")
        if greek[1] == "SMALL" and "\u03b1" <= c <= "\u03c9" and word != "omicron":
            return f"$\\{word}$"
        if greek[1] == "CAPITAL" and greek[2] in _GREEK_CAPITALS:
            return f"$\\{word.capitalize()}$"
    # XeLaTeX and LuaLaTeX take any character. pdfLaTeX would stop, so it gets the character's code.
    return f"\\ifdefined\\Umathcode {c}\\else{{[U+{ord(c):04X}]}}\\fi{{}}"
