"""A table of text cells as plain text, Markdown, HTML or LaTeX. A name stays text in each, whatever it holds."""

from __future__ import annotations

import html
import re
import textwrap
import unicodedata
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

WIDTH = 100

LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "[": "{[}",  # after a line break, a bracket or a star would be read as its argument
    "]": "{]}",
    "*": "{*}",
    "²": r"\textsuperscript{2}",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
}

GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lamda mu nu xi pi rho sigma tau phi chi psi omega"
GREEK_CAPITALS = "gamma delta theta lamda xi pi sigma phi psi omega"


class Cell(NamedTuple):
    """Text, or a number as text, with any stars."""

    text: str = ""
    is_number: bool = False
    stars: int = 0

    def __str__(self) -> str:
        return _one_line(self.text) + "*" * self.stars


Row = tuple[str, list[Cell]]


class Section(NamedTuple):
    """Rows between two rules, under any ``title``. A row is its label and a cell for each column."""

    title: str
    rows: list[Row]


@dataclass(frozen=True, repr=False)
class ModelTable:
    """What ``sx.table`` returns. ``str`` gives it as text, and a notebook shows it as HTML."""

    labels: list[str]
    sections: list[Section]
    notes: list[str]

    def _rows(self, section: Section) -> list[Row]:
        return [(section.title, [Cell()] * len(self.labels))] * bool(section.title) + section.rows

    def to_frame(self) -> pd.DataFrame:
        """The cells as text, with a column for each model."""
        rows = [row for section in self.sections for row in self._rows(section)]
        return pd.DataFrame([list(map(str, cells)) for _, cells in rows], [label for label, _ in rows], self.labels)

    def __str__(self) -> str:
        stars = max(cell.stars for section in self.sections for _, cells in section.rows for cell in cells)

        def padded(cell: Cell) -> str:
            """Stars and closing brackets hang outside, so that the digits line up."""
            hanging = cell.stars + (cell.is_number and cell.text.endswith((")", "]")))
            return str(cell) + " " * (max(stars, 1) - hanging)

        head = [["", *(padded(Cell(label)) for label in self.labels)]]
        blocks = [
            [[_one_line(label), *map(padded, cells)] for label, cells in self._rows(each)] for each in self.sections
        ]
        widths = [
            max(map(len, column)) for column in zip(*head, *(row for rows in blocks for row in rows), strict=True)
        ]
        rule, lines = "-" * (sum(widths) + 2 * len(self.labels)), []
        for rows in [head, *blocks]:
            lines.append(rule)
            lines += [
                "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip() for name, *cells in rows
            ]
        return "\n".join([*lines, rule, *(line for note in self.notes for line in textwrap.wrap(note, WIDTH))])

    __repr__ = __str__

    def __contains__(self, text: str) -> bool:
        return text in str(self)

    def to_markdown(self) -> str:
        """A pipe table, with the notes below it."""

        def line(label: str, cells: list[Cell]) -> str:
            texts = [cell.text + r"\*" * cell.stars if cell.is_number else _markdown(cell.text) for cell in cells]
            return "| " + " | ".join([label, *texts]) + " |"

        lines = [line("", list(map(Cell, self.labels))), "|:--|" + "--:|" * len(self.labels)]
        for title, rows in self.sections:
            lines += [line(f"**{_markdown(title)}**", [Cell()] * len(self.labels))] * bool(title)
            lines += [line(_markdown(label), cells) for label, cells in rows]
        return "\n".join([*lines, "", _markdown(" ".join(self.notes))]) + "\n"

    def to_html(self) -> str:
        """An HTML table, with the notes at its foot."""

        def line(label: str, cells: list[Cell], tag: str = "td") -> str:
            texts = [_html(cell.text) + f"<sup>{'*' * cell.stars}</sup>" * bool(cell.stars) for cell in cells]
            inside = "".join(f'<{tag} style="text-align: center">{text}</{tag}>' for text in texts)
            return f'<tr><{tag} style="text-align: left">{label}</{tag}>{inside}</tr>'

        lines = [
            '<table style="border-collapse: collapse">',
            f"<thead>{line('', list(map(Cell, self.labels)), 'th')}</thead>",
        ]
        for title, rows in self.sections:
            lines.append('<tbody style="border-top: 1px solid">')
            lines += [line(f"<em>{_html(title)}</em>", [Cell()] * len(self.labels))] * bool(title)
            lines += [*(line(_html(label), cells) for label, cells in rows), "</tbody>"]
        notes = f'<td colspan="{len(self.labels) + 1}" style="text-align: left">{_html(" ".join(self.notes))}</td>'
        return "\n".join([*lines, f'<tfoot style="border-top: 1px solid"><tr>{notes}</tr></tfoot>', "</table>"])

    _repr_html_ = to_html

    def to_latex(self) -> str:
        """A ``tabular`` with the notes below it, to put in a ``table``. It needs the package booktabs."""

        def line(label: str, cells: list[Cell]) -> str:
            return " & ".join([label, *map(_latex_cell, cells)]) + r" \\"

        lines = [
            rf"\begin{{tabular}}{{l{'c' * len(self.labels)}}}",
            r"\toprule",
            line("", list(map(Cell, self.labels))),
        ]
        for title, rows in self.sections:
            lines += [r"\midrule", *[line(rf"\emph{{{_latex(title)}}}", [Cell()] * len(self.labels))] * bool(title)]
            lines += [line(_latex(label), cells) for label, cells in rows]
        notes = rf"\parbox{{\linewidth}}{{\footnotesize {_latex(' '.join(self.notes))}}}"
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", r"\par\smallskip", notes]) + "\n"


def _one_line(text: str) -> str:
    return re.sub(r"[\s\x00-\x1f\x7f]+", " ", text)


def _html(text: str) -> str:
    """A notebook would read what lies between two dollars as mathematics, unless they are in different elements."""
    return html.escape(text).replace("$", "<span>$</span>")


def _markdown(text: str) -> str:
    """An underscore within a word is no emphasis, so it can stay as it is."""
    escaped = re.sub(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", _one_line(text))
    return html.escape(escaped, quote=False)


def _latex(text: str) -> str:
    made = "".join(LATEX.get(char) or _greek(char) for char in unicodedata.normalize("NFC", _one_line(text)))
    return re.sub(r"([-'])(?=\1)", r"\1{}", made)  # two in a row would be joined


def _greek(char: str) -> str:
    """pdfLaTeX has Greek letters only in mathematics."""
    *kind, name = unicodedata.name(char, "?").lower().split()
    if kind == ["greek", "small", "letter"] and name in GREEK.split():
        return f"$\\{name.replace('lamda', 'lambda')}$"
    if kind == ["greek", "capital", "letter"] and name in GREEK_CAPITALS.split():
        return f"$\\{name.replace('lamda', 'lambda').capitalize()}$"
    return char


def _latex_cell(cell: Cell) -> str:
    if not cell.is_number:
        return _latex(cell.text)
    number = re.sub(r"e([-+]\d+)", lambda found: rf"\times10^{{{int(found[1])}}}", cell.text.replace(",", "{,}"))
    return f"${number}$" + f"\\textsuperscript{{{'*' * cell.stars}}}" * bool(cell.stars)
