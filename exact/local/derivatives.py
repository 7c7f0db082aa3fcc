"""First and second derivatives of the power flow's objective and limits (docs/maths.md, "Derivatives").

The power flow is ``X = X0 + Z conj(S / V)``, with the bus voltages ``V`` among the unknowns ``X``. Its
linearisation and the adjoint of that are solved by the same iteration. Arrays are ... x cases [x powers].
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from relaxopf.model.arrays import Bools, Complexes, Floats, Ints, Matrix, fastest
from relaxopf.model.limits import limits_of, order_of
from relaxopf.model.operation import Operation, grid_of, meters_of, variation_of
from relaxopf.model.problem import Feeder, Problem

_ITERATIONS = 60
_SMALL_ENTRIES = 2_000
ACCURACY = 1e-7  # of the last term, relative; the next would be smaller again
_SINGLE_ERROR = 1e-6  # of the terms that follow one in single precision, over that one, and then some
_CURVE_ACCURACY = 1e-2  # the curvature only sets how fast the steps converge


@dataclass(frozen=True, eq=False)
class _Maps:
    z: Callable[[Complexes], Complexes]  # currents at the buses -> unknowns, in the same precision if it can
    z_transposed: Callable[[Complexes], Complexes]  # of the unknowns, or of the buses' voltages alone
    by_power: Complexes  # unknowns x powers: for a current at each one's bus
    by_slack: Complexes  # unknowns: for a voltage of 1 at the slack
    series: Matrix
    series_transposed: Matrix
    slack: Complexes  # unknowns -> the slack's current
    ends: Matrix  # unknowns -> the current at each limited end of a branch
    others: Ints  # the buses that have voltage limits
    end_bus: Ints
    end_rated: Bools  # in MVA, not by current


@lru_cache(maxsize=8)
def _maps(feeder: Feeder) -> _Maps:
    grid, limits, buses = grid_of(feeder), limits_of(feeder), feeder.network.size
    free = 1.0 * (np.arange(buses) != feeder.slack)
    if grid.inverse is not None and buses <= 200:
        inverse = {np.dtype(kind): (grid.inverse * free).astype(kind) for kind in (complex, np.complex64)}

        def z(current: Complexes) -> Complexes:
            return inverse[current.dtype] @ current

        def z_transposed(slope: Complexes) -> Complexes:
            return inverse[slope.dtype][: len(slope)].T @ slope

    else:

        def solved(right: Complexes, form: str) -> Complexes:
            whole = np.zeros((grid.system.shape[0], right.shape[1]), complex, order="F")
            whole[: len(right)] = right
            return grid.factors.solve(whole, form)

        def z(current: Complexes) -> Complexes:
            return solved(current * free[:, None], "N")

        def z_transposed(slope: Complexes) -> Complexes:
            return solved(slope, "T")[:buses] * free[:, None]

    on_branch = limits.branch >= 0
    return _Maps(
        z,
        z_transposed,
        z((np.arange(buses)[:, None] == feeder.controls.bus) + 0j),
        grid.respond(np.array([feeder.slack]), np.ones((1, 1)))[:, 0],
        _quickest(grid.series),
        _quickest(grid.series.T),
        grid.slack_rows.toarray()[0],
        _quickest(sparse.csr_array(meters_of(feeder).currents)),
        limits.bus[order_of(feeder).voltage_max],
        limits.bus[on_branch],
        limits.kind[on_branch] == "branch_rating",
    )


def _quickest(matrix: Matrix) -> Matrix:
    """On a few cases, a small sparse product is all overhead."""
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= _SMALL_ENTRIES else fastest(matrix)


class Derivatives:
    """Of solved cases. ``factors`` (cases x powers) is how much of each power a case injects.

    If it goes on over the integer axes, so do all derivatives, in the terms of ``coordinates.py``.
    """

    def __init__(
        self, problem: Problem, control: Floats, state: Operation, factors: Floats, accuracy: float = ACCURACY
    ) -> None:
        feeder, self.accuracy = problem.feeder, accuracy
        self.problem, self.maps, self.buses = problem, _maps(feeder), feeder.network.size
        self.base, self.controls = feeder.network.base_mva, feeder.controls
        powers, self.moving = self.controls.powers, factors.shape[1]
        self.relaxed, factors = self.moving > powers, factors[:, :powers]
        self.control_pu, self.factors = (control[:, :powers] * factors).T / self.base, factors / self.base
        self.variation = variation_of(feeder, self.controls.device_settings(control))
        self.unknowns, self.power = state.unknowns.T, state.injection_pu.T
        self.voltage = self.unknowns[: self.buses]
        pull = (-self.power / self.voltage**2).conj()  # dI = conj(dS / V) + pull * conj(dV)
        self._pull = {pull.dtype: pull, np.dtype(np.complex64): pull.astype(np.complex64)}
        self.supply = (state.slack_p_mw + 1j * state.slack_q_mvar) / self.base
        self.series = state.series_current_pu.T
        self.order = order_of(feeder)

    @cached_property
    def ends(self) -> Complexes:
        return self.maps.ends @ self.unknowns

    def by_power(self, weight: Floats, multipliers: Floats) -> Complexes:
        """The slope of ``weight * objective - multipliers . excess`` in the power that each bus injects, per
        unit (buses x cases): in its active part as the real part, in its reactive part as the imaginary.

        It leaves out what the stations earn and cost, and their own limits.
        """
        adjoint, by_supply, _ = self._adjoint(weight, multipliers.T)
        return self._by_power(adjoint, by_supply)

    def _by_power(self, adjoint: Complexes, by_supply: Complexes) -> Complexes:
        slope = adjoint / self.voltage.conj()
        slope[self.problem.feeder.slack] = -by_supply
        return slope

    def gradient(self, weight: Floats | None = None, multipliers: Floats | None = None) -> Floats:
        """Of ``weight * objective - multipliers . excess`` (cases x powers), for the cost of one power flow.

        By default, of the objective. It leaves out the stations' own limits.
        """
        weight = np.ones(len(self.supply)) if weight is None else weight
        multipliers = (
            np.zeros((len(weight), self.order.stations.start)) if multipliers is None else multipliers
        )
        adjoint, by_supply, by_unknowns = self._adjoint(weight, multipliers.T)
        slope = self._by_power(adjoint, by_supply)[self.controls.bus].T
        slope = ((slope * self.controls.unit.conj()).real + weight[:, None] * self._earnings()) * self.factors
        if not self.relaxed:
            return slope
        through = np.einsum("bc,bca->ca", by_unknowns, self._first_moves)
        return np.hstack([slope, (through + by_supply.conj()[:, None] * self._direct_supply).real])

    def linearise(self, *, branches: bool = True) -> tuple[Floats, Floats]:
        """The slopes of the objective (cases x powers) and of each excess (limits x cases x powers).

        Without ``branches`` their limits are left out, and must have no multipliers.
        """
        maps, feeder, controls = self.maps, self.problem.feeder, self.controls
        self.d_power = controls.unit * self.factors
        self.d_unknowns = self._response()
        self.d_voltage = self.d_unknowns[: self.buses]
        self.d_series = _times(maps.series.__matmul__, self.d_unknowns)
        through = (
            self.voltage[feeder.slack, :, None]
            * _times(maps.slack[None].__matmul__, self.d_unknowns)[0].conj()
        )
        direct = -self.d_power * (controls.bus == feeder.slack)
        self.d_supply = through + (np.hstack([direct, self._direct_supply]) if self.relaxed else direct)
        self.d_size = _along(self.voltage, self.d_voltage)

        d_ends = self.d_size[:0]
        if branches and len(maps.end_bus):
            self.d_ends = _times(maps.ends.__matmul__, self.d_unknowns)
            at_bus, d_at_bus = self._end_voltages()
            d_ends = (
                _along(self.ends, self.d_ends) * at_bus[..., None] + np.abs(self.ends)[..., None] * d_at_bus
            )
        on_slack = np.array([-self.d_supply.real, -self.d_supply.imag, _along(self.supply, self.d_supply)])
        on_buses = self.d_size[maps.others]
        excess = np.concatenate([on_buses, -on_buses, on_slack, d_ends, self._padded(self._station_slopes())])

        by_loss, by_supply = self._prices()
        d_loss = np.einsum("bc,bca->ca", self._loss_slope, self.d_unknowns).real
        objective = by_loss[:, None] * d_loss + (by_supply.conj()[:, None] * self.d_supply).real
        return objective + self._padded(self._earnings() * self.factors), excess

    def hessian(self, weight: Floats, multipliers: Floats) -> Floats:
        """Of ``weight * objective - multipliers . excess`` (cases x powers x powers), after ``linearise``."""
        network, multipliers = self.problem.feeder.network, multipliers.T
        by_loss = 2 * weight * self._prices()[0]
        curve = _outer(network.branches.r_pu[:, None] * by_loss, self.d_series.conj(), self.d_series)
        if (loss_g := grid_of(self.problem.feeder).loss_g_pu).any():
            curve += _outer(loss_g[:, None] * by_loss, self.d_voltage.conj(), self.d_voltage)
        if multipliers.any():
            curve -= self._limits_curve(multipliers)

        # The power flow's own curvature: the adjoint prices the second derivative of conj(S / V).
        adjoint, by_supply, by_unknowns = self._adjoint(weight, multipliers, _CURVE_ACCURACY)
        price = adjoint.conj() / self.voltage**2
        curve += _outer(2 * price * self.power / self.voltage, self.d_voltage, self.d_voltage)
        bus = self.controls.bus
        mixed = ((price[bus] * self.d_power.T)[..., None] * self.d_voltage[bus]).real.transpose(1, 0, 2)
        if self.relaxed:
            mixed = np.concatenate([mixed, self._mixed_with_moves(by_supply, by_unknowns)], axis=1)
        return curve - mixed - mixed.transpose(0, 2, 1)

    def _padded(self, by_power: Floats) -> Floats:
        """Slopes in the powers, with zeros for the integer axes."""
        if not self.relaxed:
            return by_power
        return np.concatenate(
            [by_power, np.zeros((*by_power.shape[:-1], 1 + len(self.controls.devices)))], -1
        )

    def _changed(self, unchanged: Complexes) -> Complexes:
        return unchanged if self.variation is None else self.variation.corrected(unchanged)

    @cached_property
    def _by_entry(self) -> Complexes:
        """Unknowns x cases x entries: the response to a 1 in the row of each entry that a device changes."""
        assert self.variation is not None
        return self._changed(self.variation.entries.response[:, None].repeat(len(self.supply), axis=1))

    @cached_property
    def _of_device(self) -> Complexes:
        """Entries x devices: the slope of each entry in each coordinate."""
        assert self.variation is not None
        entries = self.variation.entries
        return entries.unit[:, None] * (entries.device[:, None] == np.arange(len(self.controls.devices)))

    @cached_property
    def _first_moves(self) -> Complexes:
        """The response to each integer axis, if the buses' currents stayed as they are."""
        assert self.variation is not None
        by_tap = self._changed(self.maps.by_slack[:, None].repeat(len(self.supply), axis=1))
        by_device = -(self._by_entry * self.unknowns[self.variation.entries.column].T) @ self._of_device
        return np.concatenate([by_tap[..., None], by_device], axis=2)

    @cached_property
    def _direct_supply(self) -> Complexes:
        """Cases x integer axes: what the slack's power gains with the network's currents unchanged."""
        assert self.variation is not None
        slack, at_slack = self.problem.feeder.slack, self.variation.entries.at_slack
        voltage, banks = self.voltage[slack], self.variation.value[at_slack].sum(axis=0)
        by_tap = (self.supply + self.power[slack]) / voltage + (banks * voltage).conj()
        return np.column_stack(
            [by_tap, np.outer(np.abs(voltage) ** 2, self._of_device[at_slack].sum(axis=0).conj())]
        )

    def _mixed_with_moves(self, by_supply: Complexes, by_unknowns: Complexes) -> Floats:
        """Cases x integer axes x axes: minus the curvature that is due to a coordinate times an unknown."""
        assert self.variation is not None
        d_current = _times(self.maps.slack[None].__matmul__, self.d_unknowns)[0]
        price = np.einsum("bc,bce->ec", by_unknowns, self._by_entry)[..., None]
        by_device = np.einsum(
            "ed,eca->cda", self._of_device, price * self.d_unknowns[self.variation.entries.column]
        )
        return np.concatenate([-(by_supply[:, None] * d_current)[:, None], by_device], axis=1).real

    def _response(self) -> Complexes:
        """``dX = Z (conj(dS / V) + pull * conj(dV))`` for each power."""
        first = self.maps.by_power[:, None] * (self.d_power / self.voltage[self.controls.bus].T).conj()
        first = self._changed(first)
        first = np.concatenate([first, self._first_moves], axis=2) if self.relaxed else first

        def following(term: Complexes) -> Complexes:
            return self._changed(
                _times(self.maps.z, self._pull[term.dtype][..., None] * term[: self.buses].conj())
            )

        return _series(following, first, self.accuracy)

    def _adjoint(
        self, weight: Floats, multipliers: Floats, accuracy: float = 0
    ) -> tuple[Complexes, Complexes, Complexes]:
        """``a``, where an extra current ``s`` adds ``Re(a s)`` to the Lagrangian; the supply's price; and,
        if relaxed, the slope in a change of the unknowns, with all that follows from it."""
        maps, (by_loss, by_supply) = self.maps, self._prices()
        reverse_p, reverse_q = multipliers[self.order.reverse]
        (rating,) = multipliers[self.order.substation_rating]
        by_supply = weight * by_supply + reverse_p + 1j * reverse_q - rating * _direction(self.supply)
        slope = weight * by_loss * self._loss_slope  # the change is Re(slope . dX)
        slope += maps.slack[:, None] * (by_supply * self.voltage[self.problem.feeder.slack].conj())
        if multipliers.any():
            on_buses, on_ends = self._magnitude_prices(multipliers)
            slope[: self.buses] -= on_buses * _direction(self.voltage).conj()
            if on_ends.any():
                slope -= maps.ends.T @ (on_ends * _direction(self.ends).conj())

        def following(term: Complexes) -> Complexes:
            return back((self._pull[term.dtype] * term).conj())

        def back(by: Complexes) -> Complexes:
            return maps.z_transposed(by if self.variation is None else self.variation.corrected_slope(by))

        adjoint = _series(following, back(slope), max(accuracy, self.accuracy))
        if self.relaxed:
            slope[: self.buses] += (self._pull[np.dtype(complex)] * adjoint).conj()
        return adjoint, by_supply, slope

    def _magnitude_prices(self, multipliers: Floats) -> tuple[Floats, Floats]:
        """What the limits charge for each ``|V|`` and for each limited ``|I|``."""
        maps, order = self.maps, self.order
        on_buses, on_ends = np.zeros(self.voltage.shape), multipliers[order.branches]
        on_buses[maps.others] = multipliers[order.voltage_max] - multipliers[order.voltage_min]
        if on_ends.any():
            np.add.at(on_buses, maps.end_bus, on_ends * np.abs(self.ends) * maps.end_rated[:, None])
            on_ends = on_ends * np.where(maps.end_rated[:, None], np.abs(self.voltage[maps.end_bus]), 1)
        return on_buses, on_ends

    def _limits_curve(self, multipliers: Floats) -> Floats:
        on_buses, on_ends = self._magnitude_prices(multipliers)
        curve = _bend(on_buses, self.voltage, self.d_voltage)
        curve += _bend(multipliers[self.order.substation_rating], self.supply[None], self.d_supply[None])
        if on_ends.any():  # |I| |V| has the product of their slopes too
            curve += _bend(on_ends, self.ends, self.d_ends)
            slopes = _along(self.ends, self.d_ends), self._end_voltages()[1]
            product = _outer(multipliers[self.order.branches], *slopes)
            curve += product + product.transpose(0, 2, 1)
        if not len(self.controls.q_station):
            return curve
        power, d_power = self._station_powers()
        return curve + _bend(multipliers[self.order.station_rating], power, self._padded(d_power))

    def _end_voltages(self) -> tuple[Floats, Floats]:
        """What multiplies each limited ``|I|``, and its slope: ``|V|`` for a rating in MVA, or else 1."""
        bus, rated = self.maps.end_bus, self.maps.end_rated[:, None]
        return np.where(rated, np.abs(self.voltage[bus]), 1), rated[..., None] * self.d_size[bus]

    def _station_powers(self) -> tuple[Complexes, Complexes]:
        controls, axes = self.controls, np.eye(self.controls.powers)
        p, q = controls.q_station[controls.with_rating], controls.stations + controls.with_rating
        return self.control_pu[p] + 1j * self.control_pu[q], (axes[p] + 1j * axes[q])[:, None] * self.factors

    def _station_slopes(self) -> Floats:
        if not len(self.controls.q_station):
            return np.zeros((0, *self.factors.shape))
        controls = self.controls
        axes = np.eye(self.controls.powers)
        by_factor = self.controls.with_power_factor
        q = axes[controls.stations + by_factor]
        allowed = controls.q_per_mw[by_factor, None] * axes[controls.q_station[by_factor]]
        of_factors = np.concatenate([q - allowed, -q - allowed])[:, None] * self.factors
        return np.concatenate([_along(*self._station_powers()), of_factors])

    @cached_property
    def _loss_slope(self) -> Complexes:
        """The loss changes by ``Re(slope . dX)``."""
        feeder = self.problem.feeder
        slope = self.maps.series_transposed @ (2 * feeder.network.branches.r_pu[:, None] * self.series.conj())
        slope[: self.buses] += 2 * grid_of(feeder).loss_g_pu[:, None] * self.voltage.conj()
        return slope

    def _prices(self) -> tuple[Floats, Complexes]:
        """The objective's slope in the loss, and in the slack's P + jQ; one for all cases, or one a case."""
        problem, weights = self.problem, self.problem.feeder.weights
        active, reactive = (
            np.atleast_1d(price) * self.base for price in (problem.active_per_mwh, problem.reactive_per_mvarh)
        )
        return -active * weights.loss, -(active * weights.slack_p + 1j * reactive * weights.slack_q)

    def _earnings(self) -> Floats:
        """The objective's slope in each power itself, per unit; one line for all cases, or one a case."""
        price = np.reshape(self.problem.active_per_mwh * self.problem.feeder.weights.wind, (-1, 1))
        net = self.base * (price - self.problem.cost_per_mwh)
        earnings = np.zeros((len(net), self.controls.powers))
        earnings[:, : self.controls.stations] = net
        return earnings


def _times(product: Callable[[Complexes], Complexes], array: Complexes) -> Complexes:
    """A matrix product over the first of three axes."""
    return product(array.reshape(len(array), -1)).reshape(-1, *array.shape[1:])


def _series(following: Callable[[Complexes], Complexes], first: Complexes, accuracy: float) -> Complexes:
    """The sum of ``first`` and each term ``following`` from the last. Small ones take single precision."""
    size, term, total, small = np.abs(first).max(), first, first, None
    for _ in range(_ITERATIONS):
        term = following(term)
        if small is None:
            total = total + term
        else:
            small += term
        if not (last := np.abs(term).max()) > accuracy * size:
            break
        if small is None and last * _SINGLE_ERROR < accuracy * size:
            term = term.astype(np.complex64)
            small = np.zeros_like(term)
    return total if small is None else total + small


def _direction(value: Complexes) -> Complexes:
    return value / (np.abs(value) + 1e-300)


def _along(value: Complexes, change: Complexes) -> Floats:
    """The slope of ``|value|``."""
    return (_direction(value).conj()[..., None] * change).real


def _bend(price: Floats, value: Complexes, change: Complexes) -> Floats:
    """The curvature of ``price . |value|``, for values that change linearly."""
    priced = price.any(axis=1)
    if not priced.any():
        return np.zeros((*change.shape[1:], change.shape[2]))
    across = (_direction(value[priced]).conj()[..., None] * change[priced]).imag
    return _outer(price[priced] / (np.abs(value[priced]) + 1e-12), across, across)


def _outer(weight: Complexes, left: Complexes, right: Complexes) -> Floats:
    """``Re sum_b weight[b, c] left[b, c, i] right[b, c, j]``."""
    return ((weight[..., None] * left).transpose(1, 2, 0) @ right.transpose(1, 0, 2)).real
