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
