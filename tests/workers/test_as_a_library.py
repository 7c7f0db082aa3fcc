"""A call changes nothing in the caller's process, whatever its threads and handlers are doing."""

import ctypes
import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import clarabel
import matplotlib
import pytest
from commands import run
from feeders import voltage_rise
from pyscipopt import Model
from reports import study

import relaxopf
from relaxopf.exact.scip import minlp
from relaxopf.exact.table import solve_rows
from relaxopf.relaxations.solver import unless_panic
from relaxopf.results.table import Settings
from relaxopf.workers import process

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


def test_what_the_callers_handler_raises_stops_scip(monkeypatch):
    stopped = threading.Event()

    class Endless(Model):
        def optimizeNogil(self):
            signal.raise_signal(signal.SIGINT)
            stopped.wait(60)

        def interruptSolve(self):
            stopped.set()

    def handler(*_):
        raise LookupError

    monkeypatch.setattr(minlp, "Model", Endless)
    before = signal.signal(signal.SIGINT, handler)
    try:
        with pytest.raises(LookupError):
            solve("cold")
    finally:
        signal.signal(signal.SIGINT, before)
    assert stopped.is_set()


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
