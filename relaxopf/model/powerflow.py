"""AC power flow on the admittance matrix, for a batch of injections.

It judges every result, so it shares no algebra with the branch-flow model. Arrays hold one column
a case. A branch of (almost) no impedance would swamp the matrix, so its current is an unknown of its own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from relaxopf.model.arrays import Bools, Complexes, Floats, Ints, Matrix
from relaxopf.model.errors import InputError
from relaxopf.model.network import Network, fixed_generation_mva
from relaxopf.model.variation import Variation

_STIFF_PU = 1e-4
_DENSE_UNKNOWNS = 300
_STEP_PU = 1e-13
_RESIDUAL_PU = 1e-9
_FIXED_POINT_STEPS = 120
_NEWTON_STEPS = 25
_LONGEST_STEP = 0.5  # of a voltage, in radians or as a share of it


@dataclass(frozen=True, eq=False)
class Grid:
    """A network's linear part. Its unknowns are the bus voltages, then the stiff branches' currents."""

    network: Network
    system: Matrix  # unknowns -> current injected at each bus (the voltage, at a slack), and zeros
    factors: Any
    inverse: Complexes | None  # kept for small networks, where it beats the factors
    series: Matrix  # unknowns -> current in each series impedance
    from_end: Matrix  # unknowns -> current into each branch at its from bus
    to_end: Matrix
    slack_rows: Matrix  # unknowns -> current that each slack bus sends into the network
    loss_g_pu: Floats  # conductance at each bus that counts as loss
    own_current: Ints  # for each stiff branch, the unknown that is its current; 0 for another

    def respond(self, buses: Ints, drive: Complexes) -> Complexes:
        """The unknowns for currents (at a slack, voltages) ``drive`` at ``buses``."""
        if self.inverse is not None:
            return self.inverse[:, buses] @ drive
        right = np.zeros((self.system.shape[0], drive.shape[1]), complex, order="F")
        right[buses] = drive
        return self.factors.solve(right)


@dataclass(frozen=True, eq=False)
class Flow:
    """Solved cases, in per unit. A case that did not converge holds NaN."""

    converged: Bools
    unknowns: Complexes
    voltage: Complexes
    series_current: Complexes
    slack_power: Complexes  # one line a slack, including the load at its own bus
    loss: Floats


@dataclass(frozen=True, eq=False)
class Shortcut:
    """Spares a search some of the fixed-point iteration. No result is judged with one."""

    start: Complexes | None = None  # voltages near the solution, buses x cases
    rough_pu: float = 0.0  # it ends at a step of this size, and then no residual is checked


NO_SHORTCUT = Shortcut()


def compile_grid(network: Network) -> Grid:
    br, size = network.branches, network.size
    impedance = br.r_pu + 1j * br.x_pu
    stiff = np.abs(impedance) < _STIFF_PU
    count = size + int(stiff.sum())
    unknown = sparse.eye_array(count, format="csr", dtype=complex)
    diagonal = sparse.diags_array

    turns = br.ratio * np.exp(1j * np.radians(br.shift_deg))
    at_from, at_to = unknown[br.from_bus], unknown[br.to_bus]
    inner = diagonal(1 / turns) @ at_from
    place = np.where(stiff, size + np.cumsum(stiff) - 1, 0)
    own_current = diagonal(stiff * 1.0) @ unknown[place]
    series = diagonal(~stiff / np.where(stiff, 1, impedance)) @ (inner - at_to) + own_current
    from_end = diagonal(1 / turns.conj()) @ (series + diagonal(br.g_from_pu + 1j * br.b_from_pu) @ inner)
    to_end = diagonal(br.g_to_pu + 1j * br.b_to_pu) @ at_to - series

    buses = network.buses
    shunt = diagonal(buses.shunt_g_pu + buses.loss_g_pu + 1j * buses.shunt_b_pu) @ unknown[:size]
    admittance = ((at_from.T @ from_end + at_to.T @ to_end).tocsr()[:size] + shunt).tocsr()
    ohms_law = (inner - at_to - diagonal(impedance) @ own_current).tocsr()[np.flatnonzero(stiff)]
    is_slack = np.isin(np.arange(size), network.slacks.bus)
    bus_rows = diagonal(~is_slack * 1.0) @ admittance + diagonal(is_slack * 1.0) @ unknown[:size]
    system = sparse.vstack([bus_rows, ohms_law], format="csc")
    try:
        factors = splu(system)
    except RuntimeError:
        mend = "Look for a loop of branches without impedance, or impedances that cancel"
        raise InputError("the admittance matrix is singular", network.name, mend=mend) from None
    inverse = factors.solve(np.eye(count, size, dtype=complex)) if count <= _DENSE_UNKNOWNS else None
    loss_g = (
        buses.loss_g_pu
        + np.bincount(br.from_bus, br.g_from_pu / br.ratio**2, size)
        + np.bincount(br.to_bus, br.g_to_pu, size)
    )
    ends = series.tocsr(), from_end.tocsr(), to_end.tocsr()
    return Grid(network, system, factors, inverse, *ends, admittance[network.slacks.bus], loss_g, place)


def solve_flow(
    grid: Grid,
    injection: Complexes,
    slack_voltage: Complexes,
    *,
    newton: bool = True,
    shortcut: Shortcut = NO_SHORTCUT,
    variation: Variation | None = None,
) -> Flow:
    """Solve for net bus injections (buses x cases) and slack voltages (slacks x cases).

    A fixed-point iteration solves the batch. Newton's method takes the cases that it leaves, unless
    ``newton`` is off, and every case of a network with voltage-holding generators. A case counts as solved
    by its residual.
    """
    network = grid.network
    slacks = network.slacks.bus
    with np.errstate(all="ignore"):
        no_load = grid.respond(slacks, slack_voltage)
        no_load = no_load if variation is None else variation.corrected(no_load)
        holds_voltage = np.isfinite(network.generators.v_set_pu).any()
        unknowns, converged = no_load, np.zeros(injection.shape[1], bool)
        if not holds_voltage:
            unknowns, converged = _fixed_point(grid, injection, no_load, shortcut, variation)
            if not shortcut.rough_pu:
                converged &= _balances(grid, injection, unknowns, variation)
        for case in np.flatnonzero(~converged).tolist() if newton or holds_voltage else ():
            power = injection[:, case]
            start = _flat_start(grid, power, slack_voltage[:, case]) if holds_voltage else no_load[:, case]
            system = grid.system if variation is None else grid.system + variation.matrix(case)
            unknowns[:, case], settled = _newton(network, system, power, start)
            alone = injection[:, [case]], unknowns[:, [case]], variation and variation.of(case)
            converged[case] = settled and _balances(grid, *alone)[0]
    unknowns[:, ~converged] = np.nan
    voltage, current = unknowns[: network.size], grid.series @ unknowns
    supplied = grid.slack_rows @ unknowns
    if variation is not None and variation.entries.at_slack.any():
        supplied += variation.times(unknowns)[slacks]
    slack_power = voltage[slacks] * supplied.conj() - injection[slacks]
    loss = network.branches.r_pu @ np.abs(current) ** 2
    if grid.loss_g_pu.any():
        loss = loss + grid.loss_g_pu @ np.abs(voltage) ** 2
    return Flow(converged, unknowns, voltage, current, slack_power, loss)


def base_flow(network: Network, grid: Grid | None = None) -> Flow:
    """The one case that the network file describes; ``grid`` spares compiling the network again."""
    load = network.buses.load_p_mw + 1j * network.buses.load_q_mvar
    injection = (fixed_generation_mva(network) - load) / network.base_mva
    slack_voltage = network.slacks.v_pu * np.exp(1j * np.radians(network.slacks.angle_deg))
    return solve_flow(grid or compile_grid(network), injection[:, None], slack_voltage[:, None])


def _balances(grid: Grid, injection: Complexes, unknowns: Complexes, variation: Variation | None) -> Bools:
    """Whether each case meets its equations. A small step alone does not show that."""
    network, generators = grid.network, grid.network.generators
    residual = grid.system @ unknowns  # the current into each bus, then Ohm's law on each stiff branch
    if variation is not None:
        residual += variation.times(unknowns)
    power = residual[: network.size]
    np.conjugate(power, out=power)
    power *= unknowns[: network.size]
    power -= injection
    power[network.slacks.bus] = 0  # a slack supplies what is missing,
    power.imag[generators.bus[np.isfinite(generators.v_set_pu)]] = 0  # as a held voltage does of Q
    return np.abs(residual).max(axis=0) <= _RESIDUAL_PU * (1 + np.abs(injection).max(axis=0))


def _fixed_point(
    grid: Grid, injection: Complexes, no_load: Complexes, shortcut: Shortcut, variation: Variation | None
) -> tuple[Complexes, Bools]:
    """Iterate ``V = V_no_load + Z conj(S / V)`` on the buses that inject."""
    injects = np.asarray(injection.any(axis=1))
    injects[grid.network.slacks.bus] = False
    buses = np.flatnonzero(injects)
    if not len(buses):
        return no_load.copy(), np.ones(injection.shape[1], bool)
    respond = _among(grid, buses, variation)
    power, idle = injection[buses], no_load[buses]
    voltage = idle if shortcut.start is None else shortcut.start[buses]
    settled_pu = shortcut.rough_pu or _STEP_PU
    for count in range(_FIXED_POINT_STEPS):
        current = power / voltage
        np.conjugate(current, out=current)
        previous = voltage
        voltage = respond(current)
        voltage += idle
        if count % 2:
            step = np.abs(voltage - previous).max(axis=0)
            moving = step > settled_pu
            if not (moving & (step <= 0.05) if count > 10 else moving).any():  # a longer step diverges
                break
    loaded = grid.respond(buses, (power / voltage).conj())
    return no_load + (loaded if variation is None else variation.corrected(loaded)), step <= 100 * settled_pu


def _among(grid: Grid, buses: Ints, variation: Variation | None) -> Callable[[Complexes], Complexes]:
    """Currents at these buses -> their voltages."""
    if grid.inverse is None:
        correct = (lambda unchanged: unchanged) if variation is None else variation.corrected
        return lambda current: correct(grid.respond(buses, current))[buses]
    block = _block(grid, buses.tobytes())
    if variation is None:
        return block.__matmul__
    to_columns, back = grid.inverse[variation.entries.column][:, buses], variation.entries.response[buses]
    return lambda current: block @ current - back @ variation.sources(to_columns @ current)


@lru_cache(maxsize=8)
def _block(grid: Grid, buses: bytes) -> Complexes:
    """``Z`` among these buses."""
    assert grid.inverse is not None
    index = np.frombuffer(buses, np.intp)
    return grid.inverse[index][:, index]


def _flat_start(grid: Grid, injection: Complexes, slack_voltage: Complexes) -> Complexes:
    """Voltages that follow only the ratios and shifts, turned by the angles of a DC power flow.

    Where generators hold the voltage, the state with them idle can be far from the solution, and leads
    Newton's method to another one, of collapsed voltage.
    """
    network = grid.network
    br, slacks = network.branches, network.slacks.bus
    bus = sparse.eye_array(network.size, format="csr", dtype=complex)
    weight = sparse.diags_array(1 / np.maximum(np.hypot(br.r_pu, br.x_pu), _STIFF_PU))
    free = sparse.diags_array(1.0 * ~np.isin(np.arange(network.size), slacks))

    def spread(turns: Complexes, drive: Complexes, at_slacks: Complexes | float) -> Complexes:
        drop = sparse.diags_array(1 / turns) @ bus[br.from_bus] - bus[br.to_bus]
        right = drive.astype(complex)
        right[slacks] = at_slacks
        return splu((free @ drop.T.conj() @ weight @ drop + bus - free).tocsc()).solve(right)

    shifted = spread(np.exp(1j * np.radians(br.shift_deg)), np.zeros(network.size), slack_voltage)
    # A surplus of generation covers losses all over the network, so the loads take it up.
    active = injection.real - network.buses.shunt_g_pu
    demand = np.maximum(-active, 0)
    surplus = np.clip(active.sum() / (demand.sum() or 1), 0, 0.05)
    angle = np.angle(shifted) + spread(np.ones(len(br.name)), active - surplus * demand, 0.0).real
    start = np.zeros(grid.system.shape[0], complex)
    start[: network.size] = np.exp(1j * angle)
    start[slacks] = slack_voltage
    return start


def _newton(
    network: Network, system: Matrix, injection: Complexes, start: Complexes
) -> tuple[Complexes, bool]:
    """Newton's method on the power balance: voltages in polar form, stiff currents in rectangular."""
    count = len(start)
    gen, diagonal = network.generators, sparse.diags_array
    is_bus = np.arange(count) < network.size
    moves = ~np.isin(np.arange(count), network.slacks.bus)
    holds = np.isfinite(gen.v_set_pu) & moves[gen.bus]
    held = gen.bus[holds]
    z, power = start.copy(), np.pad(injection, (0, count - network.size))
    z[held] *= gen.v_set_pu[holds] / np.abs(z[held])
    # Active power pairs with a bus's angle, and reactive power with its magnitude.
    free = np.flatnonzero(np.concatenate([moves, moves & ~np.isin(np.arange(count), held)]))
    for _ in range(_NEWTON_STEPS):
        scale, current = np.where(is_bus, z, 1), system @ z
        mismatch = scale * current.conj() - power
        by_magnitude = diagonal(scale) @ (system @ diagonal(scale)).conj()
        at_bus = diagonal(is_bus * scale * current.conj())
        both = sparse.hstack([1j * (at_bus - by_magnitude), at_bus + by_magnitude])
        jacobian = sparse.vstack([both.real, both.imag], format="csr")[free][:, free]
        step = np.zeros(2 * count)
        try:
            step[free] = splu(jacobian.tocsc()).solve(-np.concatenate([mismatch.real, mismatch.imag])[free])
        except RuntimeError:
            break
        change = step[count:] + 1j * step[:count]  # of the logarithm of a voltage, or of a current
        change /= max(1, np.abs(change[is_bus]).max() / _LONGEST_STEP)
        z = np.where(is_bus, z * np.exp(change * is_bus), z + change)
        if np.abs(change).max() < 1e-9:
            return z, True
    return z, False
