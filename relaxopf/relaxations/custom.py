"""A model's CVXPY problem as users see it, and their own cuts (docs/relaxations.md, "Your own cuts")."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd

from relaxopf.model.arrays import Floats
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.errors import InputError
from relaxopf.model.problem import Problem
from relaxopf.proof.bounds import whole_region
from relaxopf.proof.programs.soc import Scope, scope_of
from relaxopf.relaxations.conic import Conic
from relaxopf.relaxations.model import CutError, Model
from relaxopf.relaxations.solve import BUILT_IN

_NAME = re.compile(r"\w[\w .+-]{0,39}")


@dataclass(frozen=True, eq=False)
class ConvexProblem:
    """A model for one wind, in per unit on ``base_mva``. The slack's voltage is free between two taps."""

    problem: cp.Problem = field(repr=False)  # maximises money an hour
    variables: dict[str, cp.Expression] = field(repr=False)
    constraints: dict[str, list[cp.Constraint]] = field(repr=False)
    lower: dict[str, Floats] = field(repr=False)  # by variable: no feasible point lies outside these
    upper: dict[str, Floats] = field(repr=False)
    buses: tuple[str, ...] = field(repr=False)
    lines: pd.DataFrame = field(repr=False)  # up and down, as places in ``buses``; r_pu and x_pu
    wind_mw: Floats
    base_mva: float


@dataclass(frozen=True)
class CustomModel:
    """The model ``base``, with the constraints that ``cuts`` returns for each of its problems."""

    name: str
    cuts: Callable[[ConvexProblem], Iterable[cp.Constraint] | cp.Constraint]
    base: str = "soc"

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not _NAME.fullmatch(self.name) or self.name in BUILT_IN:
            mend = "Give up to 40 letters, digits, spaces or _.+-, and no name of a built-in model"
            raise InputError(f"{self.name!r} cannot name a model", place="name", mend=mend)
        if not callable(self.cuts):
            mend = "Give one that takes a ConvexProblem and returns CVXPY constraints"
            raise InputError("it is not a function", place="cuts", mend=mend)
        built_in(self.base, "base")


def built_in(name: object, place: str) -> Model:
    if not isinstance(name, str) or name not in BUILT_IN:
        raise InputError(f"{name!r} is unknown", place=place, mend=f"Use {', '.join(BUILT_IN)}")
    return BUILT_IN[name]


def as_model(given: str | CustomModel, problem: Problem, wind_mw: Floats, place: str) -> Model:
    """The model, once it has taken this feeder, and its cuts have been tried at this wind."""
    model = built_in(given.base if isinstance(given, CustomModel) else given, place)
    model.require(problem.feeder)
    if isinstance(given, CustomModel):
        model = replace(model, name=given.name, cuts=partial(_cuts, given))
        convex_problem(model, problem, wind_mw)
    return model


def convex_problem(model: Model, problem: Problem, wind_mw: Floats) -> ConvexProblem:
    scope = scope_of(problem, whole_region(problem, wind_mw[None]))
    conic = model.formulate(scope).in_cvxpy()
    try:
        cuts = [] if model.cuts is None else list(model.cuts(scope, wind_mw, conic))
    except CutError as error:
        mend = "Return convex CVXPY constraints, without integer variables"
        raise InputError(str(error), place=f"model {model.name}", mend=mend) from error.__cause__
    return _named(scope, wind_mw, conic, cuts)


def _named(scope: Scope, wind_mw: Floats, conic: Conic, cuts: list[cp.Constraint]) -> ConvexProblem:
    feeder, model = scope.problem.feeder, branch_flow(scope.problem.feeder)
    lines, variables = model.lines, dict(conic.variables)
    variables.pop("gain", None)  # no constraint has it, only its range
    variables["w"] = cp.multiply(lines.down_scale, variables["v"][lines.down])
    constraints = {name: list(block) for name, block in conic.constraints.items()} | (
        {"cuts": cuts} if cuts else {}
    )

    def by_name(ends: Floats) -> dict[str, Floats]:
        named = {
            name: ends[at].copy() for name, at in conic.program.variables.items() if at.stop <= len(ends)
        }
        return {name: part for name, part in named.items() if len(part)} | {"w": model.w @ ends}

    earned = cp.Maximize(-conic.cost_scale * conic.problem.objective.expr)
    return ConvexProblem(
        cp.Problem(earned, [*conic.problem.constraints, *cuts]),
        variables,
        constraints,
        by_name(scope.box.lo),
        by_name(scope.box.hi),
        tuple(feeder.network.buses.id),
        pd.DataFrame({"up": lines.up, "down": lines.down, "r_pu": lines.z.real, "x_pu": lines.z.imag}),
        np.array(wind_mw),
        float(feeder.network.base_mva),
    )


def _cuts(custom: CustomModel, scope: Scope, wind_mw: Floats, conic: Conic) -> list[cp.Constraint]:
    try:
        given = custom.cuts(_named(scope, wind_mw, conic, []))
        cuts = [given] if isinstance(given, cp.Constraint) or not isinstance(given, Iterable) else list(given)
    except Exception as error:
        raise CutError(f"its cuts raised {type(error).__name__}: {error}") from error
    for cut in cuts:
        if not isinstance(cut, cp.Constraint):
            raise CutError(f"its cuts gave a {type(cut).__name__}, which is no CVXPY constraint")
        if not cut.is_dcp() or cp.Problem(cp.Minimize(0), [cut]).is_mixed_integer():
            raise CutError("one of its cuts is not convex by CVXPY's rules")
    if cuts and not any(used is conic.z for cut in cuts for used in cut.variables()):
        raise CutError("its cuts use none of the variables that they were given")
    return cuts
