"""A call changes nothing in the caller's process, whatever its threads and handlers are doing."""

import ctypes
import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import clarabel
import matplotlib
import pytest
from commands import run
from feeders import voltage_rise
from opf_cases import TRIANGLE, write_case
from pyscipopt import Model
from reports import study

import relaxopf
from relaxopf.dispatch import local
from relaxopf.exact.table import solve_rows
from relaxopf.relaxations import conic
from relaxopf.relaxations.solver import unless_panic
from relaxopf.results.table import Settings
from relaxopf.workers import process, threads

linux = pytest.mark.skipif(sys.platform != "linux", reason="asks the C library")


def solve(method):
    problem = voltage_rise()
    return solve_rows(problem, problem.feeder.rated_mw[None], Settings(method)).rows


def seen_during(work, look):
    """Each value that ``look`` has while ``work`` runs in this thread."""
    seen, done = {look()}, threading.Event()

    def watch():
        while not done.wait(1e-4):
            seen.add(look())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        work()
    finally:
        done.set()
        watcher.join()
    return seen | {look()}


@linux
@pytest.mark.parametrize("method", ["exact", "cold"])
def test_standard_error_and_the_interrupt_handler_stay_the_callers(method):
    def look():
        action = (ctypes.c_void_p * 32)()  # Python's own record would not show a handler that C installs
        ctypes.CDLL(None).sigaction(signal.SIGINT, None, action)
        return os.fstat(2).st_ino, action[0]

    assert len(seen_during(lambda: solve(method), look)) == 1


@contextmanager
def callers_exception():
    """SIGINT's handler raises it, and it must come back as it was."""
    own = LookupError("the caller's own")

    def handler(*_):
        raise own

    before = signal.signal(signal.SIGINT, handler)
    try:
        with pytest.raises(LookupError) as caught:
            yield
    finally:
        signal.signal(signal.SIGINT, before)
    assert caught.value is own


def test_what_the_callers_handler_raises_stops_scip(monkeypatch):
    stopped = threading.Event()

    class Endless(Model):
        def optimizeNogil(self):
            signal.raise_signal(signal.SIGINT)
            stopped.wait(60)

        def interruptSolve(self):
            stopped.set()

    monkeypatch.setattr("relaxopf.exact.scip.building.Model", Endless)
    with callers_exception():
        solve("cold")
    assert stopped.is_set()


def test_what_the_callers_handler_raises_stops_ipopt(monkeypatch, tmp_path, capfd):
    ask, answers = local._Stop.eval, []

    def signalling(self, iterate):
        signal.raise_signal(signal.SIGINT)
        self.cancelled.wait(60)
        answers.append(ask(self, iterate))
        return answers[-1]

    monkeypatch.setattr(local._Stop, "eval", signalling)
    with callers_exception():
        relaxopf.opf(write_case(tmp_path, **TRIANGLE))
    assert answers == [[1]] and capfd.readouterr().err == ""


def test_what_the_callers_handler_raises_stops_clarabel(monkeypatch, tmp_path):
    new_solver, ended = conic.new_solver, []

    class Signalling:
        def __init__(self, *inputs):
            self.solver = new_solver(*inputs)

        def set_termination_callback(self, stops):
            self.stops = stops
            self.solver.set_termination_callback(stops)

        def solve(self):
            signal.raise_signal(signal.SIGINT)
            while not self.stops(None):
                threading.Event().wait(0.001)
            ended.append(str(self.solver.solve().status))

    monkeypatch.setattr(conic, "new_solver", Signalling)
    with callers_exception():
        relaxopf.opf(write_case(tmp_path, **TRIANGLE))
    assert ended == [conic.STOPPED]


@pytest.mark.parametrize("begun", [False, True])
def test_a_signal_during_the_hand_over_leaves_no_solver_running(begun, monkeypatch):
    submit, running, stopped, jobs = threads._Pool.submit, threading.Event(), threading.Event(), []

    def interrupted(pool, job):
        jobs.append(job)
        if begun:
            submit(pool, job)
            running.wait(60)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(threads._Pool, "submit", interrupted)
    with callers_exception():
        threads.interruptibly(lambda: running.set() or stopped.wait(60), stopped.set)
    jobs[0].run()  # as a thread would that comes to it late
    assert running.is_set() == stopped.is_set() == begun


def test_solves_in_threads_agree_and_silence_no_warning():
    alone, found = solve("exact").objective[0], []

    def together():
        with ThreadPoolExecutor(3) as threads:
            found.extend(threads.map(solve, ["exact", "relaxed"] * 3))

    assert len(seen_during(together, lambda: tuple(warnings.filters))) == 1
    assert [rows.objective[0] for rows in found[::2]] == [alone] * 3


def test_a_report_leaves_matplotlib_to_the_other_threads(tmp_path):
    folder = relaxopf.solve(study(), [1, 1], method="auto", out=tmp_path).folder
    with matplotlib.rc_context({"font.size": 31}):
        seen = seen_during(
            lambda: relaxopf.write_report(folder, exports=False), lambda: matplotlib.rcParams["font.size"]
        )
    assert seen == {31} and "<img" in (folder / "report.html").read_text()


def test_only_the_command_line_tunes_malloc(monkeypatch):
    calls = []
    monkeypatch.setattr(process, "_keep_freed_memory", lambda: calls.append(None))
    solve("exact")
    assert not calls
    run("powerflow", "feeder41")
    assert calls and not process.is_own_process()


@pytest.mark.skipif(not hasattr(ctypes.pythonapi, "mallinfo2"), reason="asks glibc")
def test_importing_the_search_leaves_malloc_as_it_is():
    """glibc maps a large block by itself, unless it has been taught to keep such blocks."""
    script = """if True:
        import ctypes, numpy, relaxopf.exact.rows
        class Info(ctypes.Structure):
            _fields_ = [(name, ctypes.c_size_t) for name in "a b c mapped e f g h i j".split()]
        info = ctypes.pythonapi.mallinfo2
        info.restype = Info
        before, block = info().mapped, numpy.empty(2_500_000)
        assert info().mapped == before + 1
    """
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_panic_in_clarabel_costs_only_the_relaxation(monkeypatch):
    def panic(*_):
        raise type("PanicException", (BaseException,), {})

    optimum = solve("exact").objective[0]
    monkeypatch.setattr(clarabel, "DefaultSolver", panic)
    found = solve("exact")
    assert (found.status[0], found.objective[0]) == ("optimal", pytest.approx(optimum))
    assert solve("relaxed").status[0] == "unknown"
    with pytest.raises(SystemExit):
        unless_panic(sys.exit)


def test_scip_serves_more_threads_than_it_has_room_for():
    """Run in the callers' own threads, it ends the process once about 64 have come and gone."""
    script = """if True:
        import threading
        from pyscipopt import Model
        from relaxopf.exact.scip.running import optimize

        def solve():
            scip = Model()
            scip.hideOutput()
            x, y = scip.addVar(ub=2, obj=-1), scip.addVar(ub=2, obj=-1)
            scip.addCons(x * x * y + y * y == 1.3)
            assert optimize(scip) is None and scip.getNSols()
            print("solved")

        for _ in range(70):
            thread = threading.Thread(target=solve)
            thread.start()
            thread.join()
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.count("solved") == 70
