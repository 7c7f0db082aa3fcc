"""The method ``relaxed``: a convex model's own answers. A relaxation's have a bound from its dual vectors."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from relaxopf.model.arrays import Floats, join
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.deadline import Deadline, OutOfTime
from relaxopf.model.problem import Problem
from relaxopf.proof.programs.bound import RowDuals
from relaxopf.relaxations.model import CutError, Model
from relaxopf.relaxations.soc import invented_current, relax_over_taps
from relaxopf.relaxations.solve import BUILT_IN, solve_model
from relaxopf.relaxations.taps import Optimum
from relaxopf.results.status import Proof, Status
from relaxopf.results.table import Rows, Settings, Table, blank_rows
from relaxopf.search.log import PhaseLog
from relaxopf.workers.tasks import TaskFailed
from relaxopf.workers.work import Work

_NOTABLE_LOSS_MW = 1e-5
_CHUNK_ROWS = 8

_RowSolver = Callable[[Problem, Rows, int, Deadline], RowDuals]
"""Fills in one of the rows."""


@dataclass(frozen=True, eq=False)
class ModelRows:
    """``status`` is the model's own: ``infeasible`` if it has no solution. ``proof`` backs its bound."""

    rows: Rows
    duals: tuple[RowDuals, ...]
    seconds: Floats


def relaxed_answers(problem: Problem, wind_mw: Floats, settings: Settings, work: Work) -> Table:
    """A row that the model does not solve stays ``unknown``."""
    if settings.model is None:
        rows = _in_chunks(_compiled_row, problem, wind_mw, settings.time_limit_s, work).rows
        rows.note[(rows.status == Status.UNKNOWN) & (rows.note == "")] = (
            "Clarabel found no solution of the relaxation"
        )
        return Table(problem, settings, rows)
    found = model_rows(BUILT_IN[settings.model], problem, wind_mw, settings.time_limit_s, work)
    solved = found.rows.status == Status.RELAXED
    found.rows.status[~solved] = Status.UNKNOWN.value
    found.rows.proof[:] = Proof.NONE.value  # no row is certified
    duals = tuple(vectors if kept else () for vectors, kept in zip(found.duals, solved, strict=True))
    return Table(problem, settings, found.rows, duals=duals)


def model_rows(model: Model, problem: Problem, wind_mw: Floats, time_limit_s: float, work: Work) -> ModelRows:
    model.require(problem.feeder)
    here = replace(work, workers=1, scheduler=None)  # a user's function may not survive the way to a worker
    return _in_chunks(
        partial(_model_row, model), problem, wind_mw, time_limit_s, here if model.cuts else work
    )


def _in_chunks(
    answer: _RowSolver, problem: Problem, wind_mw: Floats, time_limit_s: float, work: Work
) -> ModelRows:
    chunks, done = np.array_split(wind_mw, -(-len(wind_mw) // _CHUNK_ROWS)), {}
    for index, part in work.run(partial(_chunk, answer, problem, time_limit_s), chunks):
        done[index] = _unsolved(problem, chunks[index]) if isinstance(part, TaskFailed) else part
        work.tell(sum(len(part.seconds) for part in done.values()), len(wind_mw))
    parts = [done[index] for index in range(len(chunks))]
    duals = tuple(vectors for part in parts for vectors in part.duals)
    return ModelRows(
        join([part.rows for part in parts]), duals, np.concatenate([part.seconds for part in parts])
    )


def _unsolved(problem: Problem, wind_mw: Floats) -> ModelRows:
    rows = blank_rows(problem.feeder.controls, wind_mw)
    return ModelRows(rows, ((),) * len(wind_mw), np.full(len(wind_mw), np.nan))


def _chunk(answer: _RowSolver, problem: Problem, time_limit_s: float, wind_mw: Floats) -> ModelRows:
    """The rows pool their time."""
    found, duals, deadline = _unsolved(problem, wind_mw), [], Deadline.after(time_limit_s * len(wind_mw))
    log = PhaseLog("relaxation")
    for row in range(len(wind_mw)):
        began = time.perf_counter()
        try:
            duals.append(answer(problem, found.rows, row, deadline))
        except (CutError, OutOfTime) as error:
            duals.append(())
            found.rows.note[row] = str(error)
        if log.due or row == len(wind_mw) - 1:
            log.rows(problem, wind_mw[[row]], 0, found.rows.objective[[row]], found.rows.bound[[row]])
        found.seconds[row] = time.perf_counter() - began
    return replace(found, duals=tuple(duals))


def _model_row(model: Model, problem: Problem, rows: Rows, row: int, deadline: Deadline) -> RowDuals:
    answer = solve_model(model, problem, rows.wind_mw[row], deadline)
    bound = answer.bound
    if bound < np.inf and (answer.best or bound == -np.inf):
        rows.proof[row] = Proof.CHECKED.value
    elif model.cuts and model.relaxes and not answer.undecided:
        rows.proof[row], bound = Proof.NOT_CHECKED.value, answer.objective
    if answer.best:
        _fill(problem, rows, row, answer.best, bound)
    elif -np.inf in (answer.objective, bound):
        rows.status[row], rows.note[row] = Status.INFEASIBLE.value, f"the model {model.name} has no solution"
    if answer.undecided and rows.status[row] != Status.INFEASIBLE:
        failed = f"Clarabel could not solve the model {model.name} at {answer.undecided} of the taps"
        rows.add_note(row, failed)
    return answer.duals if rows.proof[row] == Proof.CHECKED else ()


def _compiled_row(problem: Problem, rows: Rows, row: int, deadline: Deadline) -> RowDuals:
    """``soc`` in its fast form, which keeps no dual vectors."""
    answer = relax_over_taps(problem, rows.wind_mw[row], deadline)
    if answer.best:
        _fill(problem, rows, row, answer.best, answer.bound(swept=True))
    return ()


def _fill(problem: Problem, rows: Rows, row: int, found: Optimum, bound: float) -> None:
    feeder, model, base = problem.feeder, branch_flow(problem.feeder), problem.feeder.network.base_mva
    x, objective, rows.status[row] = found.x, found.objective, Status.RELAXED.value
    rows.set_control(feeder.controls, [row], feeder.controls.clip(found.control[None], rows.wind_mw[[row]]))
    rows.slack_p_mw[row], rows.slack_q_mvar[row] = x[model.at.p0] * base, x[model.at.q0] * base
    rows.loss_mw[row], rows.objective[row] = model.loss @ x * base, objective
    rows.bound[row] = max(bound, objective) if bound < np.inf else np.nan
    rows.gap[row] = (rows.bound[row] - objective) / problem.gap_scale(rows.objective[row])
    invented = model.lines.z.real @ invented_current(feeder, x) * base
    if abs(invented) > _NOTABLE_LOSS_MW:
        lossless = np.abs(x[model.at.ell]).max() < 1e-9
        rows.note[row] = (
            f"the model leaves out {-invented:.4g} MW of loss"
            if lossless
            else f"the relaxation invents {invented:.4g} MW of this loss"
        )
