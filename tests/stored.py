"""Write a table to a folder, and alter what was written."""

import json
from dataclasses import replace

import numpy as np

from relaxopf.results.files import csv_text, read_csv_columns
from relaxopf.results.manifest import open_output
from relaxopf.results.store import write_table
from relaxopf.validation.checker.kinds import verify


def store(table, folder):
    open_output(folder, "solve" if table.levels_mw is None else "table", table.problem.feeder, {}, {})
    write_table(table, folder)
    if table.problem.fixed_tap is not None:  # such a table stands below another, without a manifest
        (folder / "manifest.json").unlink()
    return folder


def assert_verifies(table, folder):
    result = verify(store(table, folder))
    assert result.failures == []
    assert result.checked == result.rows == len(table.rows.status)
    return result


def edit_row(folder, row, **cells):
    """Set cells of table.csv; a function gets the old number."""
    columns = read_csv_columns(folder / "table.csv")
    numbers = {name: [_number(cell) for cell in column] for name, column in columns.items()}
    for name, new in cells.items():
        numbers[name][row - 1] = new(numbers[name][row - 1]) if callable(new) else new
    (folder / "table.csv").write_text(csv_text(numbers))


def edit_json(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))


def edit_certificate(folder, change):
    with np.load(folder / "certificate.npz") as archive:
        arrays = dict(archive)
    change(arrays)
    np.savez(folder / "certificate.npz", **arrays)


def forged(table, problem):
    """The table's claims, passed off as those of another problem with every hash made to fit."""
    return replace(
        table, problem=problem, certificate=replace(table.certificate, problem_sha256=problem.digest)
    )


def _number(cell):
    for kind in (int, float):
        try:
            return kind(cell)
        except ValueError:
            pass
    return cell
