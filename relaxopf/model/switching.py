"""Reconfiguration's problem: a feeder with every switch closed, and its switches (docs/reconfiguration.md).

A *configuration* says of each switch whether it is open. It is *radial* if one path joins each bus to the
slack.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from relaxopf.model.arrays import Bools, Complexes, Floats, Ints, Texts, take
from relaxopf.model.devices import whole_number
from relaxopf.model.errors import InputError
from relaxopf.model.lines import in_parallel, parallel_groups
from relaxopf.model.network import fold_open_ends, islands
from relaxopf.model.problem import Feeder, Problem, json_digest, problem_from_json, problem_to_json

NO_END, FROM_END, TO_END = -1, 0, 1


@dataclass(frozen=True)
class Switch:
    branch: int
    ends: tuple[str, str]  # its buses, as the network's file names them
    is_open: bool  # in the study
    live_end: int = NO_END  # from which it stays charged while it is open


@dataclass(frozen=True, eq=False)
class Arcs:
    """An *edge* is a switch, or parallel branches that are none. Its two *arcs* say which end is nearer the
    slack: arc ``e`` runs from the *from* bus of edge ``e``, and arc ``edges + e`` runs back."""

    tail: Ints
    head: Ints
    z: Complexes
    tail_scale: Floats  # a bus's squared voltage -> that at the series impedance
    head_scale: Floats
    fixed: Bools  # it is no switch
    reverse: Ints
    of_branch: Ints  # for each branch: the arc that runs from its *from* bus,
    share: Complexes  # and its part of that arc's current


@dataclass(frozen=True, eq=False)
class Switching:
    problem: Problem
    switches: tuple[Switch, ...]
    couplers: tuple[str, ...] = ()  # of the file, which stay closed though the study asked for all switches

    def __post_init__(self) -> None:
        feeder, branches = self.feeder, [switch.branch for switch in self.switches]
        others = set(range(len(feeder.network.branches.name))) - {each.branch for each in feeder.regulators}
        if not (0 < len(set(branches)) == len(branches) and set(branches) <= others):
            raise InputError("each switch needs a branch of its own")
        if any(switch.live_end not in (NO_END, FROM_END, TO_END) for switch in self.switches):
            raise InputError("a switch stays charged from one of its two ends, or from none")
        if self.problem.fixed_tap is not None or self.problem.fixed_devices is not None:
            raise InputError("reconfiguration holds no tap and no device")

    @property
    def feeder(self) -> Feeder:
        return self.problem.feeder

    @cached_property
    def branch(self) -> Ints:
        """Of each switch."""
        return np.array([switch.branch for switch in self.switches])

    @property
    def names(self) -> Texts:
        return self.feeder.network.branches.name[self.branch]

    @cached_property
    def before(self) -> Bools:
        """The study's own configuration."""
        return np.array([switch.is_open for switch in self.switches])

    @cached_property
    def parallel(self) -> Bools:
        """The switches that their buses do not name, since another joins the same."""
        br = self.feeder.network.branches
        joins = [frozenset((br.from_bus[branch], br.to_bus[branch])) for branch in self.branch]
        count = Counter(joins)
        return np.array([count[each] > 1 for each in joins])

    @cached_property
    def live_end(self) -> Ints:
        return np.array([switch.live_end for switch in self.switches])

    @cached_property
    def arcs(self) -> Arcs:
        br = self.feeder.network.branches
        rest = np.setdiff1d(np.arange(len(br.name)), self.branch)
        groups = sorted(
            [*self.branch[:, None].tolist(), *(rest[g].tolist() for g in parallel_groups(take(br, rest)))]
        )
        (z, edge, share), lead = in_parallel(br, groups), np.array([group[0] for group in groups])
        start, end, scale, count = br.from_bus[lead], br.to_bus[lead], 1 / br.ratio[lead] ** 2, len(lead)
        return Arcs(
            np.r_[start, end],
            np.r_[end, start],
            np.r_[z, z],
            np.r_[scale, np.ones(count)],
            np.r_[np.ones(count), scale],
            np.tile(np.isin(lead, rest), 2),
            np.roll(np.arange(2 * count), count),
            edge + count * (br.from_bus != start[edge]),
            share,
        )

    @cached_property
    def edge(self) -> Ints:
        """Of each switch."""
        return self.arcs.of_branch[self.branch]

    def configuration(self, used: Bools) -> Bools:
        """That in which these arcs are used."""
        return ~(used | used[self.arcs.reverse])[self.edge]

    def unsupplied(self, is_open: Bools) -> Ints:
        """The buses that a configuration cuts off."""
        network = self.feeder.network
        ends = (
            np.delete(end, self.branch[is_open])
            for end in (network.branches.from_bus, network.branches.to_bus)
        )
        island = islands(network.size, *ends)
        return np.flatnonzero(island != island[self.feeder.slack])

    def is_radial(self, is_open: Bools) -> bool:
        closed_edges = len(self.arcs.z) // 2 - np.count_nonzero(is_open)
        return closed_edges == self.feeder.network.size - 1 and not len(self.unsupplied(is_open))

    def require_radial(self, file: str | None = None) -> None:
        """Refuse switches that leave a loop whichever are open."""
        from scipy.cluster.hierarchy import DisjointSet  # which would slow the start of every command

        arcs, names = self.arcs, self.feeder.network.branches.name
        joined = DisjointSet(range(self.feeder.network.size))
        for edge in np.flatnonzero(arcs.fixed[: len(arcs.z) // 2]):
            if not joined.merge(arcs.tail[edge], arcs.head[edge]):
                cause = f"{names[arcs.of_branch == edge][0]} closes a loop that has no switch"
                raise InputError(cause, file, "switches", "Add a branch of that loop to them")

    def configured(self, is_open: Bools) -> Problem:
        """The problem of one configuration, which must supply every bus."""
        feeder, network, opened = self.feeder, self.feeder.network, self.branch[is_open]
        at_from, at_to = np.zeros((2, len(network.branches.name)), bool)
        at_from[opened], at_to[opened] = self.live_end[is_open] != FROM_END, self.live_end[is_open] != TO_END
        buses, branches = fold_open_ends(network.buses, network.branches, at_from, at_to)
        regulators = tuple(
            replace(r, branch=r.branch - int((opened < r.branch).sum())) for r in feeder.regulators
        )
        feeder = replace(
            feeder, network=replace(network, buses=buses, branches=branches), regulators=regulators
        )
        return replace(self.problem, feeder=feeder)

    @cached_property
    def digest(self) -> str:
        return json_digest(switching_to_json(self))


def switching_to_json(switching: Switching) -> dict[str, Any]:
    lines = [vars(switch) | {"ends": list(switch.ends)} for switch in switching.switches]
    return (
        problem_to_json(switching.problem)
        | {"switches": lines}
        | ({"couplers": list(switching.couplers)} if switching.couplers else {})
    )


def switching_from_json(document: dict[str, Any], feeder: Feeder) -> Switching:
    if document["feeder_sha256"] != feeder.digest:
        raise InputError("is about another feeder than feeder.json")
    switches = []
    for line in document["switches"]:
        (start, end), is_open = map(str, line["ends"]), line["is_open"]
        if not isinstance(is_open, bool):
            raise ValueError("a switch's is_open must be true or false")
        switches.append(
            Switch(whole_number(line["branch"]), (start, end), is_open, whole_number(line["live_end"]))
        )
    return Switching(
        problem_from_json(document, feeder), tuple(switches), tuple(map(str, document.get("couplers", ())))
    )
