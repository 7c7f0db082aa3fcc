"""Change one field, cell or file of a result folder at a time, and see what ``verify`` makes of it.

`python tests/mutations.py FOLDER...` tries every column and key of those folders, with three seeds.
"""

import csv
import io
import json
import random
import re
import shutil
import sys
import tempfile
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import relaxopf

# Without these a reader lacks a number, but gets no false one.
DISPENSABLE = re.compile(
    r"table\.csv:(tap_position|checked_bound|cap_objective)"
    r"|manifest\.json:(study\.|extra\.settings\.|extra\.own_pol).*"
    r"|manifest\.json:feeder_sha256|audit\.csv:"
    r"|problem\.json:settings\.(gap|safe)|compare\.csv:\w+_q_.*_mvar"
)


class Mutation(NamedTuple):
    file: str
    item: str  # a column, a key or an array; empty for the file as a whole
    how: str
    content: bytes | None  # None deletes the file


def mutations(folder, rng, pattern="**/*"):
    files = sorted(path for path in folder.glob(pattern) if path.is_file() and not path.name.startswith("."))
    for path in files:
        data, made = path.read_bytes(), partial(Mutation, path.relative_to(folder).as_posix())
        yield made("", "deleted", None)
        yield made("", "cut short", data[: len(data) // 2])
        for twin in [other for other in files if other.name == path.name and other.read_bytes() != data][:2]:
            yield made("", f"replaced by {twin.relative_to(folder)}", twin.read_bytes())
        change = {".csv": _of_csv, ".json": _of_json, ".npz": _of_npz}.get(path.suffix, lambda *_: ())
        yield from (made(*found) for found in change(data, rng))


def misleading(folder, changes):
    """Those of the changes that ``verify`` passes in silence, though they mean something."""
    honest, found = relaxopf.verify(folder), []
    assert honest.failures == []
    for change in changes:
        path = folder / change.file
        original = path.read_bytes()
        path.unlink() if change.content is None else path.write_bytes(change.content)
        try:
            result = relaxopf.verify(folder)
            if result.ok and not (_named(change, result) or _means_nothing(change, honest, result)):
                found.append(change[:3])
        except relaxopf.InputError:
            pass
        except Exception as error:
            found.append((*change[:3], repr(error)))
        finally:
            path.write_bytes(original)
    return found


def _named(change, result):
    key = re.sub(r"\.\d+(?=\.|$)", "", change.item) + (".key" if change.how == "{'key': 1}" else "")
    return any(
        f"/{file}/" in f"/{change.file}/"
        and (
            not items
            or any(re.match(re.escape(f"{item}.").replace("<name>", ".+"), f"{key}.") for item in items)
        )
        for file, items, _ in result.not_checked
    )


def _means_nothing(change, honest, result):
    name = f"{Path(change.file).name}:{change.item}"
    if re.match(r"\w+\.npz|table\.csv:witness_", name):
        return True  # evidence claims nothing, and what is left of it has just proved the rows
    if change.how == "deleted":  # what is named as not checked while it is there need not be there
        return bool(DISPENSABLE.fullmatch(name)) or _named(change, honest)
    weaker = {  # claims that are true, and that verify shows to be weaker
        "problem.json:settings.gap": result.gap > honest.gap,
        "result.json:settings.gap": result.gap > honest.gap,
        "problem.json:settings.safe": honest.safe and not result.safe,
        "manifest.json:kind": (honest.kind, result.kind) == ("compare", "table"),  # compare.csv is then named
        "result.json:target_gap": result.gap != honest.gap or not honest.optimal,
        "table.csv:cell_factor": result.cells_checked < honest.cells_checked,
        "table.csv:cell_cap": result.cells_checked < honest.cells_checked,
        "table.csv:checked_bound": change.how.endswith(("higher", "empty")),
        "manifest.json:study.voltage.min_pu": change.how == "None",
        "manifest.json:study.voltage.max_pu": change.how == "None",
    }
    return weaker.get(name, False) or (change.item, change.how) in (
        ("format_version", "1"),
        ("format_version", "2"),
    )


def _of_csv(data, rng):
    header, *lines = csv.reader(io.StringIO(data.decode(), newline=""))

    def text(table):
        buffer = io.StringIO()
        csv.writer(buffer, lineterminator="\n").writerows(table)
        return buffer.getvalue().encode()

    for place, name in enumerate(header):
        yield name, "deleted", text(line[:place] + line[place + 1 :] for line in [header, *lines])
        for at in rng.sample(range(len(lines)), min(len(lines), 2)):
            how, cell = _other_cell(lines[at][place], [line[place] for line in lines], rng)
            changed = [*lines[at][:place], cell, *lines[at][place + 1 :]]
            yield name, f"line {at + 2} {how}", text([header, *lines[:at], changed, *lines[at + 1 :]])
    if lines:
        at = rng.randrange(len(lines))
        yield "", f"line {at + 2} dropped", text([header, *lines[:at], *lines[at + 1 :]])
        yield "", f"line {at + 2} doubled", text([header, *lines[: at + 1], *lines[at:]])


def _other_cell(cell, column, rng):
    try:
        number = float(cell)
        step = 1 if cell.lstrip("-").isdigit() else 1e-4 * max(abs(number), 1)
        options = {"higher": number + step, "lower": number - step, "empty": ""}
        options = options if np.isfinite(number) else {"higher": 0, "empty": ""}
    except ValueError:
        words = {*column, "", "1.5", "unknown", "feasible", "infeasible", "solver", "safe"} - {cell}
        options = {f"to {word!r}": word for word in sorted(words)}
    how = rng.choice(list(options))
    return how, int(options[how]) if cell.lstrip("-").isdigit() and options[how] != "" else options[how]


def _of_json(data, rng):
    document = json.loads(data)
    for path in _paths(document, rng):
        name, old = ".".join(map(str, path)), _parent(document, path)[path[-1]]
        for new in ("deleted", *_other_values(old, rng)):
            copy = deepcopy(document)
            if new == "deleted":
                del _parent(copy, path)[path[-1]]
            else:
                _parent(copy, path)[path[-1]] = new
            yield name, str(new), json.dumps(copy).encode()


def _paths(node, rng, above=()):
    """To every key, and to one element of every list."""
    if isinstance(node, dict) and node:
        for key in node:
            yield from _paths(node[key], rng, (*above, key))
    elif isinstance(node, list) and node:
        at = rng.randrange(len(node))
        yield from _paths(node[at], rng, (*above, at))
    else:
        yield above


def _parent(document, path):
    for key in path[:-1]:
        document = document[key]
    return document


def _other_values(old, rng):
    if isinstance(old, bool):
        return not old, rng.choice([2, "false", None])
    wrong_type = rng.choice([value for value in (None, "text", [[1]], {"key": 1}) if value != old])
    if isinstance(old, int | float):
        return (old + rng.choice([-1, 1]) if isinstance(old, int) else 1.01 * old + 0.001), wrong_type
    words = {"table": "day", "day": "table", "compare": "table", "solve": "table", "auto": "exact"}
    return (words.get(old, f"{old}x") if isinstance(old, str) else 1.5), wrong_type


def _of_npz(data, rng):
    with np.load(io.BytesIO(data)) as archive:
        arrays = dict(archive)

    def packed(changed):
        buffer = io.BytesIO()
        np.savez(buffer, **changed)
        return buffer.getvalue()

    for name, array in arrays.items():
        yield name, "deleted", packed({key: value for key, value in arrays.items() if key != name})
        if array.size and array.dtype.kind in "iufc":
            changed, at = array.copy(), rng.randrange(array.size)
            changed.flat[at] = rng.choice([0, 1, 100] if array.dtype.kind in "iu" else [0, 1e30, np.nan])
            yield name, f"entry {at}", packed(arrays | {name: changed})


if __name__ == "__main__":
    for source in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as scratch:
            copy = Path(shutil.copytree(source, Path(scratch, "folder")))
            changes = {change for seed in range(3) for change in mutations(copy, random.Random(seed))}
            passed = misleading(copy, sorted(changes, key=str))
        print(f"{source}: {len(passed)} of {len(changes):,} changes mislead", *passed, sep="\n  ")
