"""Run the command line as a user would: in this process for speed, or in its own."""

import io
import json
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

from relaxopf.cli import main

_SOLVING = {
    "solve",
    "table",
    "compare",
    "judge",
    "day",
    "schedule",
    "reconfigure",
    "levels",
    "reproduce",
    "run",
}


@dataclass(frozen=True)
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        return json.loads(self.out, parse_constant=refuse)

    @property
    def words(self):
        """Standard output, with line ends and runs of spaces as one space."""
        return " ".join(self.out.split())

    def refused(self, *parts):
        """Assert that this was bad input, with one message that holds ``parts``."""
        assert (self.status, self.out) == (2, ""), self
        (message,) = [line for line in self.err.splitlines() if not line.startswith("note: ")]
        assert all(str(part) in message for part in parts), message


def run(*arguments):
    """In this process, and with one worker unless ``arguments`` name a number."""
    arguments, out, err = [str(argument) for argument in arguments], io.StringIO(), io.StringIO()
    if arguments and arguments[0] in _SOLVING:
        arguments[1:1] = ["--workers", "1"]
    with redirect_stdout(out), redirect_stderr(err):
        status = main(arguments)
    return Outcome(status, out.getvalue(), err.getvalue())


def command_line(*arguments, prelude=None):
    """For ``subprocess``; ``prelude`` is Python that runs before the command."""
    code = f"{prelude}\nimport sys, relaxopf.cli\nsys.exit(relaxopf.cli.main())"
    return [sys.executable, *(["-c", code] if prelude else ["-m", "relaxopf"]), *map(str, arguments)]


def spawn(*arguments, prelude=None, **options):
    line = command_line(*arguments, prelude=prelude)
    done = subprocess.run(line, capture_output=True, text=True, timeout=120, **options)
    return Outcome(done.returncode, done.stdout, done.stderr)


def write_study(*, names=("ws1", "ws2"), levels=2, taps=1.0, load_scale=1, reverse=1, min_pu=0.94):
    """A study on the built-in feeder, as study.toml in the working directory."""
    text = f"""network = "feeder41"
load_scale = {load_scale}
voltage = {{ min_pu = {min_pu}, max_pu = 1.06 }}
prices = {{ active_per_mwh = 50.1, reactive_per_mvarh = 12.0 }}
scenarios.levels = {levels}
[substation]
rating_mva = 20
reverse_p = {reverse}
reverse_q = {reverse}
voltage_pu = {taps}
"""
    for name, bus in zip(names, (2, 16, 30), strict=False):
        text += f"[[stations]]\nname = {json.dumps(name)}\nbus = {bus}\nrated_mw = 10\nforecast_mw = 5\n"
    Path("study.toml").write_text(text, encoding="utf-8")
    return "study.toml"
