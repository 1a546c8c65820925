"""A sweep's verdicts and summary as Markdown, for its run in MLflow."""

import re

from spridge_exp.report import tables
from spridge_exp.report.design import Design

_LONGEST = 4800  # characters: MLflow's older stores hold 5000
_MORE = "The rest is in report.html, among the artifacts."
_RULE = " | &nbsp;\N{NO-BREAK SPACE}"  # the UI pads no cell


def description(design: Design, verdicts: list[str]) -> str:
    table = tables.summary(design)
    lines = [f"{_text(verdict)}\n" for verdict in verdicts]
    lines = _as_many_as_fit(lines, _LONGEST // 2)
    if table.rows:
        rows = [[table.header[i] for i in table.shown]]
        rows += [[row[i].text for i in table.shown] for row in table.rows]
        cells = [f"| {_RULE.join(map(_text, row))} |" for row in rows]
        rule = "".join("| --- " if i < table.labels else "| ---: " for i in table.shown) + "|"
        lines += [cells[0], rule, *cells[1:]]
    return "\n".join(_as_many_as_fit(lines, _LONGEST))


def _as_many_as_fit(lines: list[str], room: int) -> list[str]:
    for count, line in enumerate(lines):
        if (room := room - len(line) - 1) < 0:
            return [*lines[:count], f"\n{_MORE}\n"]
    return lines


def _text(text: str) -> str:
    """With entities for whatever Markdown could take for markup, or for the start of a link."""
    marks = r"[][\\`*<>|&~#!$@\n\r]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.|^[-+= ]"
    return re.sub(marks, lambda found: f"&#{ord(found[0])};", text, flags=re.IGNORECASE)
