"""The closed sets of words that results are stated in (docs/outputs.md).

A member equals its word, so compare with members. Results hold the plain word: store ``.value``.
"""

from enum import StrEnum


class Status(StrEnum):
    """What is known of a scenario, or of a case of ``opf``."""

    OPTIMAL = "optimal"  # a feasible control within the target gap of the bound
    FEASIBLE = "feasible"  # a feasible control whose gap is open
    INFEASIBLE = "infeasible"
    UNKNOWN = "unknown"  # no feasible control was found, and infeasibility was not proved
    RELAXED = "relaxed"  # a convex model's answer, which may not be feasible


class Proof(StrEnum):
    """What a bound, or a claim of infeasibility, rests on."""

    CHECKED = "checked"  # a certificate
    SOLVER = "solver"  # the solver's word
    NONE = "none"
    NOT_CHECKED = "not checked"  # a user's cuts


class CellVerdict(StrEnum):
    """Whether a row's control is feasible for every wind that selects the row."""

    SAFE = "safe"
    UNSAFE = "unsafe"
    UNKNOWN = "unknown"


class ModelVerdict(StrEnum):
    """A convex model's answer against the exact one."""

    BREAKS_LIMITS = "breaks_limits"
    FALSELY_FEASIBLE = "falsely_feasible"
    OVERSTATES = "overstates"
    TIGHT = "tight"
    BOTH_INFEASIBLE = "both_infeasible"
    UNKNOWN = "unknown"
    FALSELY_INFEASIBLE = "falsely_infeasible"
    FALSE_BOUND = "false_bound"
    CONSERVATIVE = "conservative"


ONLY_IN_MODELS_CSV = ModelVerdict.FALSELY_INFEASIBLE, ModelVerdict.FALSE_BOUND, ModelVerdict.CONSERVATIVE
MISLEADING = (
    ModelVerdict.BREAKS_LIMITS,
    ModelVerdict.FALSELY_FEASIBLE,
    ModelVerdict.OVERSTATES,
    ModelVerdict.FALSELY_INFEASIBLE,
    ModelVerdict.FALSE_BOUND,
)


class ControlVerdict(StrEnum):
    """What ``judge`` makes of a user's control."""

    OPTIMAL = "optimal"
    SUBOPTIMAL = "suboptimal"
    FEASIBLE = "feasible"
    WITHIN_ROUNDING = "within_rounding"
    INFEASIBLE = "infeasible"
    NONE_EXISTS = "none_exists"
    NO_CONTROL = "no_control"
    NOT_JUDGED = "not_judged"


class AuditVerdict(StrEnum):
    """A row of a day against SCIP's answer from a cold start."""

    AGREE = "agree"
    DISAGREE = "disagree"
    TIMED_OUT = "timed_out"
    UNDECIDED = "undecided"
