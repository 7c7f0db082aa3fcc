"""Rounding, against exact rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from feeders import network, problem_on
from scipy import sparse

from relaxopf.model.branchflow import branch_flow
from relaxopf.proof.bounds import whole_region
from relaxopf.proof.duality import dual_size, upper_bound
from relaxopf.proof.intervals import Interval, squared_norm
from relaxopf.proof.linear import IntervalMatrix, linear_map, solved, verified_inverse
from relaxopf.proof.sweep import first_box

exact = np.vectorize(Fraction, otypes=[object])


def encloses(interval, values):
    return ((exact(interval.lo) <= values) & (values <= exact(interval.hi))).all()


def test_operations_enclose_the_exact_result():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 300)) * 10.0 ** rng.integers(-8, 8, (2, 300))
    first, second, x, y = Interval(a, a), Interval(b, b), exact(a), exact(b)
    assert encloses(first + second, x + y)
    assert encloses(first - second, x - y)
    assert encloses(first * second, x * y)
    assert encloses(squared_norm(first, second), x * x + y * y)
    assert encloses(Interval(abs(a), abs(a)).inverse(), 1 / abs(x))
    assert np.isnan(Interval(-abs(a), abs(a)).inverse().hi).all()


def test_a_matrix_product_encloses_the_exact_one_despite_cancellation():
    rng = np.random.default_rng(1)
    matrix, x = rng.normal(size=(20, 60)) * 1e8, rng.normal(size=(60, 5))
    matrix[:, -1] = -(matrix[:, :-1] @ x[:-1, 0]) / x[-1, 0]
    assert encloses(linear_map(sparse.csr_array(matrix)) @ Interval(x, x), exact(matrix) @ exact(x))


def nearby(rng, matrix):
    """An interval matrix with both kinds of error, and a true matrix at a corner of it."""
    error, relative = abs(matrix) * 1e-13 * rng.random(matrix.shape), 1e-14
    reach = exact(error) + exact(abs(matrix)) * Fraction(relative)
    enclosure = IntervalMatrix(sparse.csr_array(matrix), sparse.csr_array(error), relative)
    return enclosure, exact(matrix) + reach * rng.choice([-1, 1], matrix.shape)


def holds(enclosure, true):
    parts = (enclosure.matrix, enclosure.whole_error)
    centre, error = (part.toarray() if sparse.issparse(part) else part for part in parts)
    return (abs(true - exact(centre)) <= exact(error)).all()


@pytest.mark.parametrize("seed", range(5))
def test_products_and_solutions_of_uncertain_matrices_enclose_the_exact_ones(seed):
    rng = np.random.default_rng(seed)
    scales = 10.0 ** rng.integers(-3, 3, (2, 6, 1))
    (left, true_left), (right, true_right) = (nearby(rng, own) for own in rng.normal(size=(2, 6, 6)) * scales)
    assert holds(left.after(right), true_left @ true_right)
    lo = rng.normal(size=(6, 1))
    assert encloses(left @ Interval(lo, lo + 1e-9), true_left @ exact(lo + 1e-9 * (seed % 2)))

    rows = np.hstack([true_left, true_right])  # Gauss-Jordan, in fractions
    for k in range(6):
        rows[k] /= rows[k, k]
        rows -= np.outer(rows[:, k] * (np.arange(6) != k), rows[k])
    found = solved(left, right)
    assert holds(found, rows[:, 6:]) and (found.error < 1e-6 * abs(found.matrix).max()).all()


def test_a_matrix_that_may_be_singular_has_no_inverse():
    nearly = sparse.csr_array([[1.0, 1.0], [1.0, 1.0 + 1e-9]])
    assert verified_inverse(IntervalMatrix(nearly), 2) is not None
    assert verified_inverse(IntervalMatrix(nearly, relative=1e-9), 2) is None


def test_the_two_bus_example_of_the_docs():
    """By hand, this dual vector bounds the objective by 4/3 of the wind plus 1/6."""
    net = network([0, 0], [0, 0], [(0, 1)], 0.5, 0.0, v_limits=(0.9, 1.3))
    problem, wind = problem_on(net, [1], 1.0, prices=(1.0, 0.0)), np.array([[0.625], [0.7], [1.0]])
    dual = np.tile([[1, -1, -1 / 3, 0, 0, -1 / 6, 0, 0, 0]], (3, 1)).T
    bound = upper_bound(problem, first_box(problem, whole_region(problem, wind)), dual)
    by_hand = 4 / 3 * wind[:, 0] + 1 / 6
    assert (by_hand < bound).all()
    assert (bound < by_hand + 1e-11).all()


@np.errstate(invalid="ignore")
def test_a_voltage_floor_that_underflows_proves_nothing_false():
    """Two unlike transformers make a loop. Idle, they lose next to nothing, so the optimum is above -1."""
    ratios = np.array([1.0, 1.001])
    net = network([0, 0], [0, 0], [(0, 1), (0, 1)], 0.1, 0.1, v_limits=(1e-200, 1.1), ratio=ratios)
    problem = problem_on(net, [1], 1.0, prices=(-1e-290, 0.0))
    box = first_box(problem, whole_region(problem, np.ones((1, 1))))
    dual = np.zeros((dual_size(branch_flow(problem.feeder)), 1))
    dual[0] = 1
    assert upper_bound(problem, box, dual)[0] > -1


def test_a_product_covers_the_underflow_of_its_own_error():
    huge, tiny = (IntervalMatrix(sparse.csr_array([[value]])) for value in (1e60 / 3, 7e-311))
    found = huge.after(tiny)
    assert abs(Fraction(1e60 / 3) * Fraction(7e-311) - Fraction(found.matrix[0, 0])) <= found.error[0, 0]
