"""Bad input and a bad environment get one message; and what only a real process can show."""

import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from commands import command_line, run, spawn, write_study

from relaxopf.exact import table as tables

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and terminals")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_solving(monkeypatch):
    monkeypatch.setattr(tables, "find_solution", lambda *_: pytest.fail("it began to solve"))


@pytest.mark.parametrize(
    ("line", "says"),
    [
        ("solve paper-case1 --wind 3", "1 value(s) for 2"),
        ("solve paper-case1 --wind 3,5,4,2", "4 value(s) for 2"),
        ("solve paper-case1 --wind 3,nan", "ws2 has no value"),
        ("solve paper-case1 --wind 3,inf", "ws2 cannot have inf MW"),
        ("solve paper-case1 --wind -0.1,3", "ws1 cannot have -0.1 MW"),
        ("solve paper-case1 --wind 3,10.001", "rating of 10 MW"),
        ("solve paper-case1 --wind 3;3", "'3;3' is not a number"),
        ("solve paper-case1 --wind 3,", "'' is not a number"),
        ("solve paper-case1 --wind ws1=3,4", "name each station once"),
        ("solve paper-case1 --wind ws1=3,ws1=4", "name each station once"),
        ("solve paper-case1 --wind ws1=3,north=4", "no station 'north'"),
        ("solve paper-case1 --wind ws1=3", "ws2 has no value"),
        ("table paper-case5", "no such study file"),
        ("table paper-case1 --method best", "exact, auto, relaxed, cold"),
        ("table paper-case1 --gap nan", "gap"),
        ("table paper-case1 --time-limit 0", "time limit"),
        ("table paper-case1 --workers 0", "workers"),
        ("table paper-case1 --safe --method relaxed", "cannot make a safe table"),
        ("table paper-case1 --max-rows 48", "--max-rows"),
        ("table paper-case1 --max-buses 40", "--max-buses"),
        ("table paper-case1 --max-file-mb 0.0001", "--max-file-mb"),
        ("compare paper-case1 --method relaxed", "with itself"),
        ("levels paper-case1 --levels 3,x", "--levels"),
        ("levels paper-case1 --levels 1,3", "levels: 1 is out of range"),
        ("levels paper-case1 --levels 500", "--max-rows"),
        ("levels paper-case1 --samples 0", "samples"),
        ("levels paper-case1 --max-samples 999", "--max-samples"),
        ("levels paper-case1 --seed -1", "seed"),
        ("reproduce --horizons 0", "horizons"),
    ],
)
def test_bad_input_is_refused_before_a_folder_is_made(line, says, no_solving):
    run(*line.split(), "--out", "out", "--json").refused(says)
    assert not Path("out").exists()


@pytest.mark.parametrize("command", ["powerflow", "verify", "report"])
def test_a_missing_path_is_named(command):
    run(command, "nowhere").refused("nowhere")


def test_a_wrong_call_exits_2():
    for arguments in (
        ["tabel"],
        ["table"],
        ["table", "paper-case1", "--gap", "small"],
    ):
        outcome = run(*arguments)
        assert (outcome.status, outcome.out) == (2, "") and "Error" in outcome.err
    run("solve", "paper-case1").refused("wind: it is missing", "ws1, ws2")


def test_a_bad_folder_is_refused_before_solving_and_left_alone(request):
    run("solve", "paper-case1", "--wind", "1,1", "--out", "used")
    for name in "file", "mine/table.csv", "net/feeder.json", "site/manifest.json":
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text("{}")
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    request.getfixturevalue("no_solving")
    run("solve", "paper-case2", "--wind", "1,1", "--out", "used").refused("used", "another study")
    for command in "table", "compare", "levels":
        for folder in "used", "file", "file/below", "mine", "net", "site", "x" * 300:
            run(command, "paper-case1", "--out", folder).refused(folder)
    run("day", "paper-case1", "--horizons", "1", "--out", "net").refused("feeder.json")
    run("reproduce", "--horizons", "1", "--out", "net").refused("feeder.json")
    assert before == {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_a_full_disk_gets_one_message(monkeypatch):
    def write_bytes(path, content):
        if "certificate" in path.name:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(path, content)

    real = Path.write_bytes
    monkeypatch.setattr(Path, "write_bytes", write_bytes)
    run("table", write_study(), "--out", "t").refused("t: cannot be written (No space left on device)")


def test_help_imports_nothing_heavy():
    block = "import sys; sys.modules.update(dict.fromkeys(['numpy', 'pydantic', 'rich']))"
    outcome = spawn("--help", prelude=block)
    assert outcome.status == 0
    commands = "init powerflow solve table compare verify day run levels report reproduce"
    assert all(f"\n  {command} " in outcome.out for command in commands.split())


def test_verify_needs_no_solver():
    run("table", "paper-case2", "--method", "auto", "--out", "t", "--no-report")
    absent = ["cvxpy", "pyscipopt", "clarabel", "pandas", "matplotlib"]
    block = f"import sys; sys.modules.update(dict.fromkeys({absent}))"
    outcome = spawn("verify", "t", "--study", "paper-case2", "--json", prelude=block)
    assert (outcome.status, outcome.err) == (0, "")
    assert [outcome.json[key] for key in ("rows", "checked", "failed")] == [49, 49, 0]


def test_a_noisy_library_cannot_spoil_the_json_and_blas_has_one_thread():
    noisy = """
import os, relaxopf, threadpoolctl
def power_flow(network, caps):
    import relaxopf.api.loading
    flow = relaxopf.api.loading.power_flow(network)
    threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    os.write(1, b"threads: %d" % max(threads, default=1))
    return flow
relaxopf.power_flow = power_flow
"""
    outcome = spawn(
        "powerflow", "feeder41", "--json", prelude=noisy, env=os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    )
    assert outcome.json["converged"] and outcome.err == "threads: 1"


@posix
def test_a_closed_pipe_gets_one_message():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(command_line("init", "-"), stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert done.returncode == 2
    assert done.stderr == "error: standard output was closed before everything was printed.\n"


@posix
def test_a_terminal_shows_progress_and_ctrl_c_exits_130():
    screen, terminal = os.openpty()
    # Not with -m: that dies of the signal after all, if Ctrl-C came while a dataclass was being made.
    options = "--method", "cold", "--workers", "1", "--out", "t"
    line = command_line("table", "paper-case4", *options, prelude="pass")
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "80"}
    with subprocess.Popen(
        line,
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=environment,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as process:
        os.set_blocking(screen, False)
        shown, sent, deadline = b"", False, time.monotonic() + 100
        while time.monotonic() < deadline and b"interrupted" not in shown:
            time.sleep(0.02)
            try:
                shown += os.read(screen, 1 << 16)
            except BlockingIOError:
                continue
            if b"%" in shown and not sent:
                process.send_signal(signal.SIGINT)
                sent = True
        if b"interrupted" not in shown:
            process.kill()
        assert (process.wait(), process.stdout.read()) == (130, b"")
    os.close(screen), os.close(terminal)
    assert b"Solving rows" in shown and b"Traceback" not in shown
    assert not Path("t/table.csv").exists()


@pytest.mark.parametrize("disguise", [None, ImportError])
def test_ctrl_c_that_a_library_swallows_still_stops_the_command(disguise, monkeypatch):
    def careless(*_, **__):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            if disguise:
                raise disguise from None
        for _ in range(2000):
            time.sleep(0.01)

    monkeypatch.setattr("relaxopf.cli.interrupts._REPEAT_S", 0.05)
    monkeypatch.setattr("relaxopf.power_flow", careless)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        outcome = run("powerflow", "feeder41")
    finally:
        signal.signal(signal.SIGINT, before)
    assert (outcome.status, outcome.err) == (130, "interrupted\n")


@posix
def test_ctrl_c_ends_a_command_that_is_inside_a_long_call_into_c():
    prelude = (
        "import hashlib, relaxopf; "
        "relaxopf.power_flow = lambda *_, **__: "
        "(print('in', flush=True), hashlib.pbkdf2_hmac('sha512', b'', b'', 2**31 - 1))"
    )
    with subprocess.Popen(
        command_line("powerflow", "feeder41", prelude=prelude),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert process.stdout.readline() == b"in\n"
            time.sleep(0.2)
            process.send_signal(signal.SIGINT)
            assert (process.wait(100), process.stderr.read()) == (130, b"interrupted\n")
        finally:
            process.kill()
