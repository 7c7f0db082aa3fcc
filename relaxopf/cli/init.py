"""``relaxopf init``."""

import os
import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from relaxopf.cli import options as opt
from relaxopf.cli.terminal import print_json, say, say_unbroken, warn
from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError

_FILE = "The file to write; - prints it."
_NETWORK = "Write the study for this network, with a station for each generator and store."


def init(
    file: Annotated[Path, Argument(metavar="[FILE]", help=_FILE)] = Path("study.toml"),
    *,
    network: Annotated[str | None, Option("--network", metavar="NETWORK", help=_NETWORK)] = None,
    as_json: opt.Json = False,
    caps: Caps,
) -> int:
    """Write a commented study file that runs as it is."""
    from relaxopf.study.load import study_template
    from relaxopf.study.starter import TABLE_OPTIONS, Starter, starter_study

    path = None if file == Path("-") else file / "study.toml" if os.path.isdir(file) else file
    series = path and path.parent / f"{path.stem}-profiles.csv"
    starter = Starter(study_template(), [])
    if network is not None:
        starter = starter_study(network, (path or file).parent, caps, series.name if series else "")
    text, notes = starter.text, starter.notes
    if path and series:
        _write({path: text} | ({series: starter.series} if starter.series else {}))
    for note in notes:
        warn(f"note: {note}")
    if as_json:
        print_json({"file": path, "text": text})
    elif path is None:
        print(text, end="")
    else:
        options = "" if network is None else f" {TABLE_OPTIONS}"
        say(f"Wrote {path}{f', with the profiles in {series}' * bool(starter.series)}. Edit it, then:")
        say_unbroken(f"  relaxopf table {shlex.quote(str(path))}{options} --out results")
        if starter.has_stores:
            date = " --date YYYY-MM-DD" * bool(starter.series)
            say_unbroken(f"  relaxopf schedule {shlex.quote(str(path))}{date} --out schedule")
    return 0


def _write(files: dict[Path, str]) -> None:
    """None of them, if one exists."""
    from relaxopf.results.files import write_atomically

    try:
        for path in files:
            if path.exists():
                raise InputError("it exists already", path, mend="Give another name: relaxopf init FILE")
        for path, text in reversed(files.items()):
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, text)
    except OSError as error:
        raise InputError(f"cannot be written ({error.strerror})", path, mend="Give another name") from None
