"""Output for people and for scripts. It is all plain text, so nothing that a user wrote is read as markup."""

from __future__ import annotations

import json
import math
import os
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from itertools import groupby
from pathlib import Path
from typing import Any

import relaxopf
from relaxopf.findings.words import Finding
from relaxopf.workers.relay import listening

WIDTH = 80
_MOST_PROBLEMS = 10


def say(text: str = "", indent: str = "") -> None:
    """Print a paragraph, wrapped between words."""
    wrapper = textwrap.TextWrapper(WIDTH, indent, indent * 2, break_long_words=False, break_on_hyphens=False)
    print(wrapper.fill(_printable(text)))


def say_findings(findings: Iterable[Finding], title: str = "") -> None:
    """A paragraph each, without the detail. The first follows ``title`` in its sentence."""
    for at, finding in enumerate(findings):
        if title and not at:
            say(f"{title}: {finding.brief[0].lower()}{finding.brief[1:]}")
        elif finding.brief:
            say(finding.brief, "  " * finding.item)


def say_unbroken(text: str) -> None:
    """Print one line, such as a command to copy."""
    print(_printable(text))


def warn(text: str) -> None:
    """Print one line on standard error."""
    if sys.stderr is not None:  # print would fall back on standard output
        print(_printable(text), file=sys.stderr, flush=True)


def show_table(
    columns: Mapping[str, Iterable[Any]], *, left: Sequence[str] = (), break_at: str | None = None
) -> None:
    """Print columns, whose headers may have several lines.

    No cell is cut: a wide table comes in parts, and breaks at the header ``break_at`` if that adds none.
    """
    from rich.cells import cell_len

    depth = max(header.count("\n") for header in columns) + 1
    padded = []
    for header, values in columns.items():
        titles = header.split("\n")
        cells = [_printable(str(cell)) for cell in [*titles, *[""] * (depth - len(titles)), *values]]
        width = max(map(cell_len, cells))
        gaps = [" " * (width - cell_len(cell)) for cell in cells]
        pairs = zip(cells, gaps, strict=True) if header in left else zip(gaps, cells, strict=True)
        padded.append(["".join(pair) for pair in pairs])

    def split(at: str | None) -> list[list[list[str]]]:
        parts = [padded[:2]]
        for header, column in list(zip(columns, padded, strict=True))[2:]:
            if header == at or cell_len("  ".join(cells[0] for cells in [*parts[-1], column])) > WIDTH:
                parts.append(padded[:1])
            parts[-1].append(column)
        return parts

    for part in min(split(break_at), split(None), key=len):
        print("", *("  ".join(line).rstrip() for line in zip(*part, strict=True)), sep="\n")
    print()


def fixed(values: Iterable[float], digits: int) -> list[str]:
    """Numbers as cells, with a dash for none."""
    return [f"{value:z.{digits}f}" if math.isfinite(value) else "-" for value in values]


def row_spans(rows: Iterable[int]) -> str:
    """Such as "row 4" or "rows 4, 6 to 9"."""
    runs = [[row for _, row in run] for _, run in groupby(enumerate(rows), lambda pair: pair[1] - pair[0])]
    spans = ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs)
    return spans and f"row{'' if spans.isdigit() else 's'} {spans}"


def print_json(document: Mapping[str, Any]) -> None:
    """Print one strict JSON object: NaN becomes null, and a frame a list of its lines."""
    print(json.dumps(_plain(document), allow_nan=False))


@contextmanager
def progress_bar(label: str, *, gap: bool = False) -> Iterator[Callable[[int, int], None] | None]:
    """A ``progress`` callback that draws on standard error, or None if that is not a terminal.

    With ``gap``, the label is followed by the search's latest phase and gap.
    """
    if sys.stderr is None or not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = *Progress.get_default_columns()[:-1], TimeElapsedColumn()
    console = Console(stderr=True, markup=False, emoji=False, highlight=False)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)

        def show(record: Any) -> None:
            shown = f", gap {record.gap:.1e}" if math.isfinite(record.gap) else ""
            bar.update(task, description=f"{label}: {record.phase}{shown}")

        with listening(show) if gap else nullcontext():
            yield lambda done, total: bar.update(task, completed=done, total=total)


def finish(
    folder: Path | None, problems: Sequence[str], document: Mapping[str, Any] | None, *, report: bool
) -> int:
    """End a command whose results are on disk, and return its exit status.

    It writes the report, then prints ``document`` as JSON or, without one, says where the results are.
    """
    page = _try_report(folder) if folder is not None and report else None
    if document is not None:
        print_json({**document, "ok": not problems, "problems": problems, "out": folder, "report": page})
    elif folder is None:
        say("Nothing was written: --out DIR keeps the results.")
    else:
        say(f"Results are in {folder}" + (f"; open {page}" if page else ""))
    return fail(problems)


def fail(problems: Sequence[str]) -> int:
    """Name what failed on standard error, and return the exit status."""
    sys.stdout.flush()  # so that a log of both streams ends with what failed
    for problem in problems[:_MOST_PROBLEMS]:
        warn(f"failed: {problem}")
    if len(problems) > _MOST_PROBLEMS:
        warn(f"failed: and {len(problems) - _MOST_PROBLEMS:,} more.")
    return 1 if problems else 0


def _try_report(folder: Path) -> Path | None:
    try:
        with progress_bar("Writing the report"):
            return relaxopf.write_report(folder, exports=False)
    except Exception as error:  # the results are safe, and no fault in drawing them should hide that
        warn(f"note: the results are complete, but the report could not be written: {error}")
        return None


def _printable(text: str) -> str:
    """Control characters spelled out, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "columns"):
        return _plain(value.to_dict("records"))
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value
