"""What a release offers to programs: signatures, options, and the keys of ``--json``.

``python tests/api/surface.py > tests/api/released/VERSION.json`` records it for a new release.
"""

import inspect
import io
import json
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import typer

import relaxopf
from relaxopf import cli

STUDY = str(Path(__file__).parents[1] / "formats/v1/study.toml")
QUICK = ["--method", "auto", "--workers", "1"]


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [
        [own.name, own.kind.name, "required" if own.default is own.empty else repr(own.default)]
        for own in found
    ]


def signatures():
    found = {}
    for name in relaxopf.__all__:
        thing = getattr(relaxopf, name)
        if inspect.isfunction(thing) or name in ("Caps", "InputError"):
            found[name] = parameters(thing)
        for method in {"LookupTable": "load select select_many", "DayResult": "table"}.get(name, "").split():
            found[f"{name}.{method}"] = parameters(getattr(thing, method))
    for method in ("forecast", "measure", "handle", "wait", "close"):
        found[f"LiveLoop.{method}"] = parameters(getattr(relaxopf.LiveLoop, method))
    return found


def options():
    app = typer.Typer(add_completion=False)
    for command in cli._COMMANDS:
        app.command()(cli.as_command(command))
    return {
        name: {
            own.opts[0] if own.opts[0].startswith("-") else f"argument {position}": (
                "required" if own.required else "cores" if "--workers" in own.opts else repr(own.default)
            )
            for position, own in enumerate(command.params)
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def json_keys(folder):
    runs = {
        "powerflow": ["feeder41"],
        "solve": [STUDY, "--wind", "1,1", *QUICK],
        "table": [STUDY, "--safe", "--no-report", "--out", f"{folder}/table", *QUICK],
        "verify": [f"{folder}/table"],
        "compare": [STUDY, "--no-report", *QUICK],
        "day": [STUDY, "--horizons", "1", "--no-report", "--out", f"{folder}/day", *QUICK],
        "levels": [STUDY, "--levels", "2", "--samples", "2", *QUICK],
    }
    found = {}
    for command, arguments in runs.items():
        with redirect_stdout(io.StringIO()) as text:
            cli.main([command, *arguments, "--json"])
        found[command] = sorted(_paths(json.loads(text.getvalue())))
    for path in sorted(Path(folder).glob("*/*.csv")):
        found[path.relative_to(folder).as_posix()] = path.read_text().splitlines()[0].split(",")
    return found


def _paths(value, above=""):
    if isinstance(value, list):
        return _paths(value[0], above) if value else set()
    if not isinstance(value, dict):
        return set()
    return {path for key, item in value.items() for path in (above + key, *_paths(item, f"{above}{key}."))}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        parts = {"signatures": signatures(), "options": options(), "keys": json_keys(scratch)}
    lines = [
        f"{json.dumps(f'{part} {name}')}: {json.dumps(value)}"
        for part, own in parts.items()
        for name, value in own.items()
    ]
    print("{\n" + ",\n".join(lines) + "\n}")
