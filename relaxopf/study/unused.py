"""Notes on what a network's file limits or marks as controllable and a study does not use."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from relaxopf.model.equipment import Unit
from relaxopf.model.errors import InputError
from relaxopf.model.network import Network
from relaxopf.study.devices import regulator_fault
from relaxopf.study.messages import listed
from relaxopf.study.names import label_of, own_name
from relaxopf.study.schema import Station, StudyFile, Substation
from relaxopf.study.transformer import at_slack, tap_changers, transformer_taps
from relaxopf.study.units import firm_keys, reactive_keys, store_keys, toml_lines, toml_value, units_of

_CLOSE = 1e-9
_IN_FULL = 3  # notes of one kind


def _shortened(notes: Sequence[tuple[str, str]]) -> list[str]:
    """Notes of one kind, each with its subject. Of many, the first speaks for the rest."""
    if len(notes) <= _IN_FULL:
        return [note for _, note in notes]
    return [f"{notes[0][1]}. Likewise {listed((subject for subject, _ in notes[1:]), _IN_FULL)}"]


def _inline(keys: dict[str, object]) -> str:
    return ", ".join(toml_lines(keys))


def replacement_notes(pairs: Sequence[tuple[Station, Unit]]) -> list[str]:
    kinds: dict[str, list[tuple[str, str]]] = {}
    for station, unit in pairs:
        for kind, note in _differences(station, unit):
            kinds.setdefault(kind, []).append((station.name, note))
    return [note for notes in kinds.values() for note in _shortened(notes)]


def _differences(station: Station, unit: Unit) -> Iterator[tuple[str, str]]:
    who = f"station {station.name}"
    yield "place", f"{who} takes the place of {unit.name}"
    if not station.terms.reactive and (keys := reactive_keys(unit)):
        power, instead = unit.power_mva, _inline(keys)
        if unit.role == "generator" and power.real > 0 and power.imag:
            instead += f", or power_factor = {power.real / abs(power):.4g}"
        yield "no q", f"{who} has no reactive power, which {unit.name} has; to use it, add {instead}"
    if station.terms.reactive and _beyond(_reactive_range(station), unit.q_mvar):
        kept = _inline(reactive_keys(unit) or {"q_mvar": {"min": 0, "max": 0}})
        yield "q", f"{who} may pass the reactive limits of {unit.name}; to keep them, set {kept}"
    top = min(station.rated_mw if station.sigma_pu else station.forecast_mw, station.rated_mva or math.inf)
    store = store_keys(unit) if station.energy_mwh else None
    allowed = (store["min_mw"], store["rated_mw"]) if store else unit.p_mw
    passes = _beyond((max(station.min_mw, -(station.rated_mva or math.inf)), top), allowed)
    if passes or (-math.inf < unit.p_mw[0] < 0 <= station.min_mw):
        keys = {
            key: value for key, value in firm_keys(unit).items() if key not in ("name", "replaces", "q_mvar")
        }
        keys = {"rated_mw": keys["rated_mw"]} if station.sigma_pu and "min_mw" not in keys else keys
        how = f"in place of replaces, set {_inline(keys)}" if "bus" in keys else f"set {_inline(keys)}"
        limits = "{:g} to {:g} MW".format(*unit.p_mw)
        verb = "may pass" if passes else "does not use"
        yield "p", f"{who} {verb} the limits of {unit.name}, {limits} injected; {how}"
    if unit.role == "storage" and station.energy_mwh is None:
        yield (
            "energy",
            f"the state of charge of {unit.name} is not modelled, only its power; energy_mwh adds it",
        )


def _reactive_range(station: Station) -> tuple[float, float]:
    reach = station.rated_mva or math.inf
    if station.power_factor:
        reach = min(reach, station.rated_mw * math.tan(math.acos(station.power_factor)))
    low, high = (station.q_mvar.min, station.q_mvar.max) if station.q_mvar else (-reach, reach)
    return max(low, -reach), min(high, reach)


def _beyond(own: tuple[float, float], limits: tuple[float, float]) -> bool:
    return own[0] < limits[0] - _CLOSE or own[1] > limits[1] + _CLOSE


def unused_notes(network: Network, spec: StudyFile, replaced: set[str]) -> list[str]:
    """``network`` is the study's island."""
    substation, wind_per_mwh = spec.substation, spec.prices.active_per_mwh * spec.objective.wind
    units, notes = [unit for unit in units_of(network) if unit.name not in replaced], []
    for unit in units:
        notes += _slack_notes(unit, substation) if unit.role == "slack" else []
    for role in ("generator", "storage", "load"):
        fixed = [unit for unit in units if unit.role == role and (unit.adjustable or store_keys(unit))]
        notes += _shortened([(unit.name, _fixed_note(unit, wind_per_mwh)) for unit in fixed])
    notes += _tap_notes(network, substation, replaced) + _shunt_notes(network, replaced)
    return notes + (_cancelling_notes(units) if spec.demand.error else [])


def _cancelling_notes(units: Sequence[Unit]) -> list[str]:
    """The error is a share of each bus's total, which understates that of loads whose signs differ."""
    signs: dict[tuple[str, str], set[bool]] = {}
    for unit in units:
        for part, value in (("P", unit.power_mva.real), ("Q", unit.power_mva.imag)):
            if unit.role == "load" and value:
                signs.setdefault((unit.bus_id, part), set()).add(value > 0)
    buses = dict.fromkeys(bus for (bus, _), found in signs.items() if len(found) > 1)
    cause = f"loads of opposite sign cancel at bus {listed(buses)}, and demand.error covers only their sum"
    return [f"{cause}; to cover each, move it to a bus of its own, behind a very short line"] if buses else []


def _fixed_note(unit: Unit, wind_per_mwh: float) -> str:
    """The cost keeps what storage or a load draws from counting as wind that is lost."""
    keys = firm_keys(unit) | ({} if unit.role == "generator" else {"cost_per_mwh": wind_per_mwh})
    keys |= store_keys(unit) or {}
    marked = "is controllable" if unit.controllable else "has limits"
    power = f"{abs(unit.power_mva.real):g} MW {'drawn' if unit.power_mva.real < 0 else 'injected'}"
    how = f"to control it, add [[stations]] with {_inline(keys)}"
    return f"{unit.name} {marked} in the network, but stays at {power}; {how}"


def _slack_notes(unit: Unit, substation: Substation) -> list[str]:
    """A limit is named only where the study allows more."""
    rating, limits, ways, notes = substation.rating_mva, [], [], []
    for key, measure, (low, high) in (("reverse_p", "MW", unit.p_mw), ("reverse_q", "Mvar", unit.q_mvar)):
        allowed, share = getattr(substation, key), max(-low, 0.0) / rating
        if _beyond((-allowed * rating, rating), (low, high)):
            limits.append(f"{low:g} to {high:g} {measure}")
        if share < allowed - _CLOSE:
            ways.append(f"{_inline({key: share})} caps the {measure} that go upstream")
    if 0 < (most := min(unit.p_mw[1], unit.q_mvar[1])) < rating - _CLOSE:
        ways.append(
            f"a rating_mva of {most:g} would cap the import{', and scale these shares' if ways else ''}"
        )
    if limits:
        how = f"in [substation], {'; '.join(ways)}" if ways else "no key can state that"
        notes.append(f"the limits of the slack, {unit.name}, are not used ({', '.join(limits)}); {how}")
    if unit.controllable and substation.voltage_pu is None and substation.transformer is None:
        how = "voltage_pu = { min, max, step } in [substation] frees it"
        notes.append(f"{unit.name} is controllable in the network, but holds its voltage; {how}")
    return notes


def movable(network: Network) -> list[int | str]:
    """The labels of the transformers at the slack, if ``substation.transformer`` can move them."""
    labels: list[int | str] = [label_of(name) for name in network.branches.name[at_slack(network)]]
    try:
        transformer_taps(network, labels, float(network.slacks.v_pu[0]), "")
    except InputError:
        return []
    return labels


def _device_keys(name: str) -> str:
    return _inline({"name": own_name(name) or label_of(name), "replaces": label_of(name)})


def _shunt_notes(network: Network, replaced: set[str]) -> list[str]:
    notes = []
    for shunt in network.shunts:
        if shunt.adjustable and shunt.name not in replaced and network.find_bus(shunt.bus_id) is not None:
            how = f"to switch it, add [[capacitors]] with {_device_keys(shunt.name)}"
            notes.append(
                (shunt.name, f"{shunt.name} stays at its step; {f'it {shunt.fault}' if shunt.fault else how}")
            )
    return _shortened(notes)


def _tap_notes(network: Network, substation: Substation, replaced: set[str]) -> list[str]:
    faults = {changer.name: regulator_fault(changer) for changer in tap_changers(network)}
    changers = [name for name in faults if name not in replaced]
    labels = movable(network) if changers else []
    own, others = (
        [name for name in changers if (label_of(name) in labels) == side] for side in (True, False)
    )
    notes = []
    if own and substation.transformer is None:
        how = f"transformer = {toml_value(labels if len(labels) > 1 else labels[0])} in [substation] moves it"
        notes.append(f"the tap of {listed(own, _IN_FULL)} stays where it is; {how}")
    of_others = []
    for name in others:
        how = (
            f"it {faults[name]}"
            if faults[name]
            else f"to move it, add [[regulators]] with {_device_keys(name)}"
        )
        of_others.append((name, f"the tap of {name} stays where it is; {how}"))
    return notes + _shortened(of_others)
