"""The warnings at the top of a page: those that were logged, with like ones joined and the notes apart."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import Any

from unbraid.tables.notices import RUN, Notice

NUMBER = re.compile(r"(?<![\w.])[+-]?\d[\d,.]*")


def logged_notices(record: Mapping[str, Any], runs: Iterable[str], known: Sequence[Notice]) -> Iterator[Notice]:
    """The record's warnings that are not `known` already. One that begins with a run or its file is that run's."""
    of_stages = (text for step in record.get("stages", []) for text in step.get("warnings") or ())
    names = "|".join(map(re.escape, sorted({*runs, *record.get("design", ())}, key=len, reverse=True))) or "(?!)"
    of_run = re.compile(rf"(?:[^:]*[/\\]|\w:[^:]*\\)?({names})(?:\.[A-Za-z.]+)?/?(?=[: ])")
    told = {text for notice in known for text in (notice.message, notice.named([notice.run]))}
    for text in dict.fromkeys([*record.get("warnings", ()), *of_stages]):
        found = of_run.match(text)
        notice = Notice(found[1], RUN + text[found.end() :]) if found else Notice("", text)
        if notice.message not in told and notice.run not in record.get("skipped_runs", {}):
            told.add(notice.message)
            yield notice


def _joined(notices: Sequence[Notice]) -> Iterator[str]:
    """Runs with the same problem share a text, even where its figures differ."""
    alike: dict[tuple[str, str], list[Notice]] = {}
    for notice in notices:
        key = NUMBER.sub("", notice.problem) if notice.run else notice.problem
        alike.setdefault((key, notice.remedy), []).append(notice)
    for first, *others in alike.values():
        problem = first.named(list(dict.fromkeys(own.run for own in (first, *others))))
        head, stop, rest = (problem, "", "") if first.remedy else problem.partition(". ")
        figures = f" The figures are those of {first.run}." * any(own.problem != first.problem for own in others)
        yield f"<b>{escape(head + stop.strip())}</b> {escape(rest + first.remedy + figures)}"


def notice_boxes(warnings: Sequence[Notice], notes: Sequence[Notice] = ()) -> Iterator[str]:
    yield from (f'<div class="advice">{text}</div>' for text in _joined(warnings))
    if not warnings:
        yield '<div class="advice fine"><b>No warnings.</b> Nothing in these runs needs your attention.</div>'
    if items := [f"<li>{text}</li>" for text in _joined(notes)]:
        summary = "1 note that needs" if len(items) == 1 else f"{len(items)} notes that need"
        yield f'<details class="notes"><summary>{summary} no action</summary><ul>{"".join(items)}</ul></details>'
