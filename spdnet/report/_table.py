"""A table of text, and its Markdown and LaTeX forms."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[]*"}  # After \\ they would be read as its options.
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "±": r"$\pm$",
    }
)
_NUMERIC = re.compile(r"[-+<\d.,±() ]*( to [-+\d.]+\))?|not run")


@dataclass(frozen=True)
class Table:
    title: str
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    @property
    def numeric(self) -> list[bool]:
        """Which columns are aligned to the right. The first names the row."""
        return [
            column > 0 and all(_NUMERIC.fullmatch(row[column]) for row in self.rows)
            for column in range(len(self.header))
        ]

    @cached_property
    def wordy(self) -> bool:
        """Whether a phone should show each row as a list, as its cells will not fit side by side."""
        return any(sum(map(len, row[1:])) > 50 for row in self.rows)

    def markdown(self, origin: str) -> str:
        rule = ["--:" if numeric else ":--" for numeric in self.numeric]
        header, *rows = (list(map(_markdown, row)) for row in (self.header, *self.rows))
        lines = [f"| {' | '.join(row)} |" for row in (header, rule, *rows)]
        return "\n".join(
            [f"## {_markdown(self.title)}", "", _markdown(f"{self.caption} {origin}"), "", *lines, ""]
        )

    def latex(self, origin: str) -> str:
        header, *rows = (" & ".join(map(_latex, row)) + r" \\" for row in (self.header, *self.rows))
        columns = "".join("r" if numeric else "l" for numeric in self.numeric)
        lines = [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{_latex(f'{self.title}. {self.caption} {origin}')}}}",
            rf"\begin{{tabular}}{{{columns}}}",
            *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule"),
            r"\end{tabular}",
            r"\end{table}",
        ]
        return "\n".join(lines) + "\n"


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|$&~]", r"\\\g<0>", " ".join(text.split()))


def _latex(text: str) -> str:
    return " ".join(text.split()).translate(_LATEX)
