"""The cone program of a region of configurations (docs/reconfiguration.md, "The program").

Each usable arc has ``used``, and its own ``p``, ``q``, ``ell`` and squared voltages ``tail_v`` and
``head_v``. They are those of the branch-flow model where it is used, and zero elsewhere.
"""

from __future__ import annotations

import numpy as np

from relaxopf.model.arrays import Floats, Ints, slices
from relaxopf.model.limits import limits_of
from relaxopf.proof.affine import Rows
from relaxopf.proof.cones import ConeProgram, Cones
from relaxopf.proof.intervals import Interval, exactly, outward, rounding_bound, stack
from relaxopf.proof.switching.reach import Reach, Scope


def switching_program(scope: Scope, reach: Reach) -> ConeProgram:
    """It costs minus the yield."""
    model = _Model(scope, reach)
    constraints = {
        **model.choice(),
        **model.balances(),
        **model.voltages(),
        "cone": model.cone(),
        **model.flow_cuts(),
        **(model.current_cuts() if scope.exact else {}),
        **model.ratings(),
    }
    return ConeProgram(model.places, model.box, constraints, model.cost().affine())


def flow_sizes(scope: Scope, reach: Reach) -> Floats:
    """A typical flow of each arc. Powers of two, so that every machine has the same."""
    return np.ldexp(1.0, np.frexp(np.maximum(np.abs(reach.least_flow).sum(axis=0), scope.size / 4))[1])


class _Model:
    """The attributes ``used`` to ``effect`` are the places of those variables."""

    def __init__(self, scope: Scope, reach: Reach) -> None:
        self.scope, self.reach, self.feeder = scope, reach, scope.switching.feeder
        arcs, arc, v, feeder = scope.switching.arcs, reach.arc, scope.v, self.feeder
        self.tail, self.head, self.z, self.count = arcs.tail[arc], arcs.head[arc], arcs.z[arc], len(arc)
        self.head_scale, self.most_ell = arcs.head_scale[arc], scope.most_ell[arc]
        self.place = np.full(len(arcs.z), -1)  # of each arc among the usable ones
        self.place[arc] = np.arange(self.count)
        self.back = self.place[arcs.reverse[arc]]
        self.banks = np.array([bank.bus for bank in feeder.capacitors], int)
        self.steps = np.array([bank.steps for bank in feeder.capacitors], float)

        none, rating = np.zeros(self.count), feeder.rating_mva / feeder.network.base_mva
        flow = np.sqrt(self.most_ell * self.head_scale * v.hi[self.head]) * (1 + rounding_bound(0))
        least = np.clip(reach.least_flow, -flow, 0)
        boxes = {
            "used": Interval(none, none + 1),
            "p": Interval(least[0], flow),
            "q": Interval(least[1], flow),
            "ell": Interval(none, self.most_ell),
            "tail_v": Interval(none, reach.tail_v),
            "head_v": Interval(none, reach.head_v),
            "v": v,
            "supply": outward(-rating * np.array([feeder.reverse_p, feeder.reverse_q]), np.full(2, rating)),
            "u": scope.u,
            "effect": exactly(0 * self.steps) + outward(0 * self.steps, self.steps * v.hi[self.banks]),
        }
        self.places = dict(zip(boxes, slices([len(box.lo) for box in boxes.values()]), strict=True))
        self.box = stack(*boxes.values())
        columns = [np.arange(place.start, place.stop) for place in self.places.values()]
        self.used, self.p, self.q, self.ell, self.tail_v, self.head_v = columns[:6]
        self.v, self.supply, self.u, self.effect = columns[6:]

    def rows(self, count: int) -> Rows:
        return Rows(count, len(self.box.lo))

    def each(self, *terms: tuple[Ints, Floats | float], constant: Floats | float = 0.0) -> Rows:
        """A row for each entry of the terms' places."""
        rows = self.rows(len(terms[0][0]))
        for column, value in terms:
            rows.add(np.arange(len(column)), column, value)
        return rows.shift(constant)

    def feeding(self, rows: Rows, column: Ints, value: Floats | float) -> Rows:
        """With, in each arc's row, a variable of the arcs that can feed it; ``value`` is by turn."""
        return rows.add(self.reach.onward, column[self.reach.into], value)

    def choice(self) -> dict[str, Cones]:
        """One arc enters each bus. An edge that is no switch is used one way; a switch only if it is fed."""
        buses, certain, inner = self.feeder.network.size, self.reach.certain, self.tail != self.feeder.slack
        parent = self.rows(buses).add(self.head, self.used, 1.0).shift(-1.0)
        two_way = np.flatnonzero(certain & (self.back > np.arange(self.count)))
        fed = self.feeding(self.each((self.used, -1.0), constant=1.0 * ~inner), self.used, 1.0)
        return {
            "one_parent": Cones("zero", parent.affine(np.arange(buses) != self.feeder.slack)),
            "closed": Cones(
                "zero",
                self.each(
                    (self.used[two_way], 1.0), (self.used[self.back[two_way]], 1.0), constant=-1.0
                ).affine(),
            ),
            "fed": Cones("nonnegative", fed.affine(~certain)),
        }

    def shunts(self, rows: Rows, row: Ints, value: Floats) -> None:
        """Add ``value`` times the squared voltage that each shunt sees. That is its bus's, times the sum of
        ``used`` on its edge; or times 1 less that sum, for one that is there while its switch is open."""
        shunts, reverse = self.scope.shunts, self.scope.switching.arcs.reverse
        signed = np.where(shunts.while_open, -value, value)
        for place, column in (
            (self.place[shunts.arc], self.tail_v),
            (self.place[reverse[shunts.arc]], self.head_v),
        ):
            rows.add(row[place >= 0], column[place[place >= 0]], signed[place >= 0])
        rows.add(row[shunts.while_open], self.v[shunts.bus[shunts.while_open]], value[shunts.while_open])

    def balances(self) -> dict[str, Cones]:
        feeder, controls, buses, found = self.feeder, self.feeder.controls, self.feeder.network.buses, {}
        own, every = (
            buses.shunt_g_pu + buses.loss_g_pu + 1j * buses.shunt_b_pu,
            np.arange(feeder.network.size),
        )
        steps = np.array([bank.admittance_pu(feeder.network.base_mva) for bank in feeder.capacitors], complex)
        kinds = (
            ("active", np.real, self.p, slice(controls.stations)),
            ("reactive", np.imag, self.q, controls.reactive),
        )
        for (name, part, flow, powers), supply in zip(kinds, self.supply, strict=True):
            rows = self.rows(len(every)).shift(-part(self.scope.switching.problem.demand_pu))
            rows.add(self.head, flow, 1.0).add(self.tail, flow, -1.0).add(self.tail, self.ell, -part(self.z))
            rows.add(every, self.v, -part(own.conj())).add(self.banks, self.effect, -part(steps.conj()))
            rows.add(controls.bus[powers], self.u[powers], 1.0).add(every[[feeder.slack]], supply[None], 1.0)
            self.shunts(rows, self.scope.shunts.bus, -part(self.scope.shunts.admittance.conj()))
            found[f"{name}_balance"] = Cones("zero", rows.affine())
        return found | {
            "banks": Cones(
                "nonnegative", self.each((self.v[self.banks], self.steps), (self.effect, -1.0)).affine()
            )
        }

    def voltages(self) -> dict[str, Cones]:
        scope, reach, low, slack = self.scope, self.reach, self.scope.v.lo, self.feeder.slack
        buses, regulated, turns = len(low), scope.regulated[reach.arc], scope.turns[reach.arc]
        r, x, tail_scale = self.z.real, self.z.imag, scope.switching.arcs.tail_scale[reach.arc]
        drop = self.each(
            (self.tail_v, tail_scale),
            (self.head_v, -self.head_scale),
            (self.p, -2 * r),
            (self.q, -2 * x),
            (self.ell, -(r * r + x * x)),
        )
        of_bus = self.rows(buses).add(self.head, self.head_v, 1.0).add(np.arange(buses), self.v, -1.0)
        at_slack = np.flatnonzero(self.tail == slack)

        def unused(end: Floats, sign: float) -> Rows:
            """What an arc does not take of its tail's voltage, less ``end`` times the share it leaves."""
            rows = self.each(
                (self.tail_v, -sign), (self.used, sign * end), constant=-sign * end * (self.tail == slack)
            )
            self.feeding(self.feeding(rows, self.head_v, sign), self.used, -sign * end[reach.onward])
            return rows.add(at_slack, self.v[self.tail[at_slack]], sign)

        # At the slack, a single voltage leaves no room between the two inequalities.
        equal = reach.certain | ((self.tail == slack) & (len(self.feeder.taps_pu) == 1))
        floor = unused(np.where(reach.certain, 0, low[self.tail]), 1.0)
        exactly_v0 = unused(np.where(reach.certain, 0, self.feeder.taps_pu[0] ** 2), 1.0)
        within = [
            (self.each((self.head_v, 1.0), (self.used, -low[self.head])), None),
            (self.each((self.used, reach.head_v), (self.head_v, -1.0)), None),
            (self.each((self.used, self.most_ell), (self.ell, -1.0)), None),
            (floor, ~equal),
            (unused(reach.tail_v, -1.0), ~equal),
            (self.each((self.head_v, 1.0), (self.tail_v, -turns.lo)), regulated),
            (self.each((self.tail_v, turns.hi), (self.head_v, -1.0)), regulated),
        ]
        names = (
            "head_floor",
            "head_ceiling",
            "most_ell",
            "tail_floor",
            "tail_ceiling",
            "least_turns",
            "most_turns",
        )
        return {
            "voltage_drop": Cones("zero", drop.affine(~regulated)),
            "bus_voltage": Cones("zero", of_bus.affine(np.arange(buses) != slack)),
            "tail_voltage": Cones("zero", exactly_v0.affine(equal)),
            **{
                name: Cones("nonnegative", rows.affine(kept))
                for name, (rows, kept) in zip(names, within, strict=True)
            },
        }

    def cone(self) -> Cones:
        """``p^2 + q^2 <= ell w``, divided by the square of a typical flow."""
        per = 1 / flow_sizes(self.scope, self.reach)
        ell, w = (self.ell, per * per), self.head_scale
        sides = [ell, (self.head_v, w)], [ell, (self.head_v, -w)], [(self.p, 2 * per)], [(self.q, 2 * per)]
        return Cones("second_order", Rows.stacked([self.each(*terms) for terms in sides]).affine(), 4)

    def flow_cuts(self) -> dict[str, Cones]:
        """An arc carries its least flow. The arcs that can feed it bring what it sends, and more beside."""
        reach, found = self.reach, {}
        choice = np.bincount(self.head)[self.head] > 1
        forks = np.bincount(reach.onward, choice[reach.into], self.count) > 0
        for name, flow, z, least, beside in zip(
            "pq", (self.p, self.q), (self.z.real, self.z.imag), reach.least_flow, reach.beside, strict=True
        ):
            found[f"least_{name}"] = Cones(
                "nonnegative", self.each((flow, 1.0), (self.used, -least)).affine(choice)
            )
            # Where a switch is open, the arcs that could feed it only bring what is beside it.
            rows = self.each((flow, -1.0), (self.ell, -np.maximum(z, 0)))
            self.feeding(self.feeding(rows, flow, 1.0), self.used, -beside)
            found[f"fed_{name}"] = Cones("nonnegative", rows.affine(forks))
        return found

    def current_cuts(self) -> dict[str, Cones]:
        """Where nothing gives power, ``|S + beside|^2 / v`` is at least linear in what an arc sends."""
        reach, arcs, onward = self.reach, self.scope.switching.arcs, self.reach.onward
        choice = np.bincount(self.head)[self.head] > 1
        plain = (arcs.tail_scale[reach.arc] == 1) & ~self.scope.regulated[reach.arc] & (reach.tail_v > 0)
        takes = plain & (reach.least_flow >= 0).all(axis=0) & (self.z.real >= 0) & (self.z.imag >= 0)
        beside = np.full((2, self.count), np.inf)
        for least, of_turn in zip(beside, reach.beside, strict=True):
            np.minimum.at(least, onward, np.where(self.head_scale[reach.into] == 1, of_turn, -1))
        kept = takes & (beside >= 0).all(axis=0) & (np.bincount(onward, choice[reach.into], self.count) > 0)
        (by_p, by_q), per = np.where(kept, beside, 0), 1 / np.where(kept, reach.tail_v, 1)
        rows = self.each((self.ell, -1.0), (self.p, -2 * by_p * per), (self.q, -2 * by_q * per))
        self.feeding(
            self.feeding(rows, self.ell, 1.0), self.used, -(reach.beside**2).sum(axis=0) * per[onward]
        )
        return {"fed_ell": Cones("nonnegative", rows.affine(kept))}

    def ratings(self) -> dict[str, Cones]:
        """Each is ``P^2 + Q^2 <= a b``, divided by its size."""
        feeder, controls, base = self.feeder, self.feeder.controls, self.feeder.network.base_mva
        rated, by_factor = controls.with_rating, controls.with_power_factor
        p = np.r_[self.supply[0], self.u[controls.q_station[rated]]]
        q = np.r_[self.supply[1], self.u[controls.stations + rated]]
        per = base / np.r_[feeder.rating_mva, controls.rated_mva[controls.q_station[rated]]]
        fixed = Rows.stacked([self.rows(len(p)).shift(1.0), self.each((p, per)), self.each((q, per))])
        allowed, q = (
            (self.u[controls.q_station[by_factor]], controls.q_per_mw[by_factor]),
            self.u[controls.stations + by_factor],
        )
        factors = Rows.stacked([self.each(allowed, (q, sign)) for sign in (-1.0, 1.0)])
        return {
            "ratings": Cones("second_order", fixed.affine(), 3),
            "branch_ratings": self._branch_ratings(),
            "power_factor": Cones("nonnegative", factors.affine()),
        }

    def _branch_ratings(self) -> Cones:
        """For each limit on a branch's end and each usable arc of that branch: ``b`` is ``used``, and ``a``
        is that too, or the squared voltage for a current."""
        limits, arcs, br = limits_of(self.feeder), self.scope.switching.arcs, self.feeder.network.branches
        limit = np.tile(np.flatnonzero(limits.branch >= 0), 2)
        branch, at_from, forth = (
            limits.branch[limit],
            limits.at_from[limit],
            np.arange(len(limit)) < len(limit) // 2,
        )
        at = self.place[np.where(forth, arcs.of_branch[branch], arcs.reverse[arcs.of_branch[branch]])]
        limit, branch, at_from, at_tail, at = (
            each[at >= 0] for each in (limit, branch, at_from, at_from == forth, at)
        )
        share, per, v = (
            arcs.share[branch],
            2 / limits.size_pu[limit],
            np.where(at_tail, self.tail_v[at], self.head_v[at]),
        )
        shunt = np.where(
            at_from,
            ((br.g_from_pu + 1j * br.b_from_pu) / br.ratio**2)[branch],
            (br.g_to_pu + 1j * br.b_to_pu)[branch],
        )
        by_flow, by_ell = (
            np.where(at_tail, 1, -1) * share.conj(),
            at_tail * (br.r_pu + 1j * br.x_pu)[branch] * np.abs(share) ** 2,
        )
        power = (self.p[at], by_flow), (self.q[at], 1j * by_flow), (self.ell[at], by_ell), (v, shunt.conj())
        a = np.where(limits.kind[limit] == "branch_current", v, self.used[at])
        sides = [self.each((a, 1.0), (self.used[at], sign)) for sign in (1.0, -1.0)]
        sides += [
            self.each(*((column, part(value) * per) for column, value in power))
            for part in (np.real, np.imag)
        ]
        return Cones("second_order", Rows.stacked(sides).affine(), 4)

    def cost(self) -> Rows:
        problem, weights, base = (
            self.scope.switching.problem,
            self.feeder.weights,
            self.feeder.network.base_mva,
        )
        price, shunts, injections = (
            problem.active_per_mwh * base,
            self.scope.shunts,
            self.u[: self.feeder.controls.stations],
        )
        cost = self.rows(1).shift(-float(problem.constant))
        for column, value in (
            (self.ell, price * weights.loss * self.z.real),
            (self.v, price * weights.loss * self.feeder.network.buses.loss_g_pu),
            (
                self.supply,
                np.array([price * weights.slack_p, problem.reactive_per_mvarh * base * weights.slack_q]),
            ),
            (injections, -price * weights.wind),
            (injections, problem.cost_per_mwh * base),
        ):
            cost.add(0 * column, column, value)
        self.shunts(cost, 0 * shunts.bus, price * weights.loss * shunts.admittance.real)
        return cost
