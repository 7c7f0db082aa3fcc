"""Random capacitors and regulators, and the plain network that each combination of their positions is."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from feeders import random_controls, random_problem

from relaxopf.model.problem import Problem
from relaxopf.study.devices import with_devices
from relaxopf.study.schema import StudyFile
from relaxopf.study.transformer import Taps


@dataclass
class Case:
    plain: Problem
    banks: list  # their sections of a study, like the next
    regulators: list
    problem: Problem

    @property
    def wind_mw(self):
        return self.plain.feeder.rated_mw[None]

    def combinations(self):
        return list(product(*(range(len(each)) for each in self.problem.feeder.controls.settings[1:])))

    def own_network(self, positions):
        """Shunts and fixed ratios in place of the devices."""
        network = self.plain.feeder.network
        buses, br = (
            type(part)(*(array.copy() for array in vars(part).values()))
            for part in (network.buses, network.branches)
        )
        for bank, position in zip(self.banks, positions, strict=False):
            buses.shunt_b_pu[bank["bus"]] += position * bank["step_mvar"] / network.base_mva
        for regulator, position in zip(self.regulators, positions[len(self.banks) :], strict=True):
            (near, far), ratio = regulator["branch"], regulator["ratio"][int(position)]
            at_from, at_to = (
                (br.from_bus == near) & (br.to_bus == far),
                (br.to_bus == near) & (br.from_bus == far),
            )
            br.ratio[at_from] /= ratio
            br.i_from_max_pu[at_from] *= ratio
            br.ratio[at_to] *= ratio  # with the whole branch referred to the near bus
            br.i_to_max_pu[at_to] *= ratio
            for values in (br.r_pu, br.x_pu):
                values[at_to] /= ratio**2
            for values in (br.g_from_pu, br.b_from_pu, br.g_to_pu, br.b_to_pu):
                values[at_to] *= ratio**2
        feeder = replace(self.plain.feeder, network=replace(network, buses=buses, branches=br))
        return replace(self.plain, feeder=feeder)


def with_sections(plain, banks=(), regulators=()):
    feeder = plain.feeder
    prices = {"active_per_mwh": 1, "reactive_per_mvarh": 1}
    keys = {"capacitors": list(banks), "regulators": list(regulators), "prices": prices}
    spec = StudyFile.model_validate(keys | {"network": "none", "substation": {"rating_mva": 1}})
    found = with_devices(spec, Taps(feeder.network, feeder.taps_pu, ()), "test")
    feeder = replace(feeder, network=found.network, capacitors=found.capacitors, regulators=found.regulators)
    p_mw, q_mvar = (np.pad(load, (0, len(regulators))) for load in (plain.load_p_mw, plain.load_q_mvar))
    problem = replace(plain, feeder=feeder, load_p_mw=p_mw, load_q_mvar=q_mvar)
    return Case(plain, list(banks), list(regulators), problem)


def random_case(seed, loops=0, positions=3):
    """One to three devices: anywhere, the slack included, and regulators at either end of their branch."""
    rng = np.random.default_rng([seed, 27])
    plain = random_controls(seed, loops, 2) if seed % 3 == 2 else random_problem(seed, loops)
    network, (banks, regulators) = plain.feeder.network, [(1, 1), (0, 1), (0, 2), (2, 0), (2, 1)][seed % 5]
    steps = rng.choice([0.03, 0.1, -0.05], banks) * network.base_mva * 3 / positions
    sections = [
        {
            "name": f"c{at}",
            "bus": int(rng.integers(network.size)),
            "step_mvar": float(step),
            "steps": positions - 1,
        }
        for at, step in enumerate(steps)
    ]
    ends = np.column_stack([network.branches.from_bus, network.branches.to_bus])
    ends = np.unique(np.vstack([ends, ends[:, ::-1]]), axis=0)
    reach = 0.015 if loops else 0.06
    ratios = np.sort(1 + reach * rng.uniform(-1, 1, (regulators, positions))).tolist()
    chosen = rng.choice(ends, regulators, replace=False).tolist()
    others = [{"name": f"r{at}", "branch": chosen[at], "ratio": ratios[at]} for at in range(regulators)]
    return with_sections(plain, sections, others)


def random_states(case, seed, count=400):
    """Controls at random positions, many of them on the box's faces."""
    rng, controls = np.random.default_rng(seed), case.problem.feeder.controls
    lo, hi = case.problem.box(case.wind_mw)
    control = lo + (hi - lo) * rng.uniform(-0.2, 1.2, (count, controls.axes)).clip(0, 1)
    return controls.clip(np.where(controls.integer, control.round(), control), case.wind_mw.repeat(count, 0))
