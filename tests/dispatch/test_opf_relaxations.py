"""No relaxation may cut off a feasible point: planted dispatches, and brute force on two buses."""

from dataclasses import replace

import numpy as np
import pytest
from opf_cases import planted, write_case

from relaxopf.dispatch.checked.numbers import cos, sin
from relaxopf.dispatch.checked.point import Point, judge_point
from relaxopf.dispatch.checked.program import RELAXATIONS, build_program
from relaxopf.dispatch.lifting import lifted
from relaxopf.dispatch.relax import box_bound, relax
from relaxopf.model.deadline import NEVER
from relaxopf.proof.cones import unpack
from relaxopf.proof.intervals import Interval
from relaxopf.readers.cases import read_case


def bound_of(case, name, money):
    return relax(box_bound(name, *build_program(case, name), ""), money, NEVER, feasible=False).bound


def least_slack(block, x):
    rows = block.rows.at(x).reshape(block.width, -1)
    if block.kind == "semidefinite":
        return np.linalg.eigvalsh(unpack(rows)).min()
    slack = {
        "zero": -np.abs(rows),
        "nonnegative": rows,
        "second_order": rows[0] - np.hypot.reduce(rows[1:], initial=0),
    }
    return slack[block.kind].min(initial=0)


@pytest.mark.parametrize("seed", range(8))
def test_a_planted_dispatch_is_confirmed_and_lies_in_every_relaxation(seed):
    case, point = planted(seed)
    judged = judge_point(case, point)
    assert judged.miss_pu < 1e-8
    for name in ("qc", "sdp"):  # each holds all of soc
        program, pairs = build_program(case, name)
        x = lifted(case, pairs, point, program.variables)
        assert (program.box.lo - 1e-9 <= x).all() and (x <= program.box.hi + 1e-9).all()
        assert {key for key, block in program.constraints.items() if least_slack(block, x) < -1e-9} == set()
        assert program.cost.at(x)[0] + program.square @ x**2 <= judged.cost + 1e-8


@pytest.mark.parametrize("seed", range(6))
def test_no_bound_is_above_a_planted_cost_where_generators_have_no_limits(seed):
    case, point = planted(seed, open_ended=True)
    name = RELAXATIONS[seed // 2]
    bound = bound_of(case, name, 400.0)
    assert -1e5 < bound <= judge_point(case, point).cost


@pytest.mark.parametrize(
    ("change", "missed"),
    [
        ({"angle_deg": 1e-3}, "the reference angle"),
        ({"output": 1e-3}, "the power balance"),
        ({"v_pu": np.nan}, "the power balance"),
    ],
)
def test_a_moved_dispatch_is_not_confirmed(change, missed):
    case, point = planted(0)
    ((field, step),) = change.items()
    judged = judge_point(case, replace(point, **{field: getattr(point, field) + step}))
    assert not judged.feasible and judged.missed.startswith(missed)


@pytest.mark.parametrize(
    ("ratings", "currents", "holds"),
    [
        ((10, 200), (0, 1), False),
        ((80, 200), (0.75, 0.25), True),
        ((80, 200), (0.7, 0.3), False),
        ((0, 0), (0, 1), True),
    ],
)
def test_parallel_stiff_branches_must_share_by_their_impedances(tmp_path, ratings, currents, holds):
    lines = [f"1 2 0 1e-14 0 {ratings[0]} 0 0 0 0 1 0 0", f"2 1 0 3e-14 0 {ratings[1]} 0 0 0 0 1 0 0"]
    point = Point(np.ones(2), np.zeros(2), np.array([100.0, 0, 0, 0]), np.array(currents) * [1, -1 + 0j])
    judged = judge_point(read_case(write_case(tmp_path, branch=lines)), point)
    assert judged.feasible == holds and (holds or "loop" in judged.missed)


def test_each_kind_of_limit_is_judged():
    case, point = planted(0)
    network, judged = case.network, judge_point(case, point)
    lead = point.angle_deg[network.branches.from_bus] - point.angle_deg[network.branches.to_bus]

    def branches(**limits):
        return replace(case, network=replace(network, branches=replace(network.branches, **limits)))

    low = replace(network.buses, v_min_pu=point.v_pu - 1, v_max_pu=point.v_pu - 1e-6)
    tightened = [
        ("the rating", branches(from_rating_mva=np.abs(judged.from_pu) * network.base_mva - 1e-4)),
        ("the rating", branches(to_rating_mva=np.abs(judged.to_pu) * network.base_mva - 1e-4)),
        (
            "the rating",
            branches(i_to_max_pu=np.abs(judged.to_pu) / point.v_pu[network.branches.to_bus] - 1e-6),
        ),
        ("the angle limit", replace(case, angle_min_deg=lead + 1e-4, angle_max_deg=lead + 1)),
        (
            "the voltage limit",
            replace(case, network=replace(network, buses=replace(low, v_min_pu=0 * lead[:6]))),
        ),
        (
            "the limit",
            replace(case, outputs=replace(case.outputs, lower=point.output + 1e-4, upper=point.output + 1)),
        ),
    ]
    for missed, tight in tightened:
        assert not (found := judge_point(tight, point)).feasible and found.missed.startswith(missed)


@pytest.mark.parametrize("name", RELAXATIONS)
def test_the_bound_meets_brute_force_on_two_buses(tmp_path, name):
    path = write_case(tmp_path, branch=["1 2 0.05 0.2 0 0 0 0 0 0 1 -2 7"])
    v1, v2, lead = np.meshgrid(*[np.linspace(0.95, 1.05, 101)] * 2, np.radians(np.linspace(-2, 7, 19)))
    near, far = v1 * np.exp(1j * lead), v2
    current = (near - far) / (0.05 + 0.2j)
    sent, made = 100 * (near * current.conj()).real, 100 - 100 * (far * current.conj()).real
    best = (10 * sent + 30 * made)[(sent >= 0) & (made >= 0)].min()
    bound = bound_of(read_case(path), name, 1000.0)
    assert best * (1 - 1e-3) < bound <= best


def test_waves_enclose_their_samples():
    rng = np.random.default_rng(0)
    lo = rng.uniform(-7, 7, 500)
    angle = Interval(lo, lo + rng.choice([0, 0.3, 3, 9], 500) * rng.random(500))
    samples = np.linspace(angle.lo, angle.hi, 400)
    for enclosure, values in ((cos(angle), np.cos(samples)), (sin(angle), np.sin(samples))):
        assert (enclosure.lo <= values).all() and (values <= enclosure.hi).all()
        assert (enclosure.hi - enclosure.lo < np.ptp(values, axis=0) + 1e-3).all()
