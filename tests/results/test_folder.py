"""relaxopf replaces or removes only what it can show that it wrote."""

import os
import shutil
from pathlib import Path

import pytest
from commands import run
from formats.write import CASE

import relaxopf
from relaxopf.model.errors import InputError
from relaxopf.results.folder import LEDGER, own_files, remove_files, write_files, write_folder

STORED = Path(__file__).parents[1] / "formats" / "v1"
STUDY, QUICK = STORED / "study.toml", ("--method", "auto")
MINE = b"my own work\n"

COMMANDS = {
    "solve": ("solve", STUDY, "--wind", "6,4", *QUICK),
    "table": ("table", STUDY, "--no-report", *QUICK),
    "compare": ("compare", STUDY, "--no-report", *QUICK),
    "judge": ("judge", STUDY, "--controls", STORED / "compare/relaxed/table.csv", "--no-report"),
    "levels": ("levels", STUDY, "--levels", "2", "--samples", "2"),
    "day": ("day", STUDY, "--horizons", "1", "--audit", "1", "--no-report"),
}


FURTHER = [
    ("reproduce", "--horizons", "1"),
    ("opf", "case3.m", "--no-report"),
    ("compare", STUDY, "--models", "soc", "--no-report", *QUICK),
]


def files(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def plant(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(MINE)


def survive(folder, names):
    return all((folder / name).is_file() and (folder / name).read_bytes() == MINE for name in names)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """A folder of each command; that of `solve` with its report and exports."""
    top = tmp_path_factory.mktemp("written")
    for name, line in COMMANDS.items():
        assert run(*line, "--out", top / name).status == 0
    assert run("report", top / "solve").status == 0
    return top


@pytest.fixture(scope="module")
def every_name(written):
    """Each name in those folders, those of further commands, and those that a stopped run leaves."""
    names = {name for command in COMMANDS for name in files(written / command)}
    names |= {f"table{number}.csv" for number in range(2, 7)} | {
        "case1/table/table.csv",
        "case4/day/audit.csv",
    }
    names |= {"case.json", "certificate.json", "result.json", "buses.csv", "generators.csv", "branches.csv"}
    names |= {
        "models.csv",
        "duals.npz",
        "tap-01/table.csv",
        "horizons/00001/demand.csv",
        "horizons/00001/offers.csv",
    }
    return sorted(names | {"journal.jsonl", ".partial/notes.txt", ".table.csv.1.part"})


@pytest.mark.parametrize("line", [*COMMANDS.values(), *FURTHER], ids=lambda line: line[0])
def test_a_folder_full_of_a_users_files_is_left_as_it_is(line, every_name, tmp_path, monkeypatch):
    """Each refusal names one file. That is moved away, as a user would, until the command runs."""
    assert {"audit.csv", "tables/all.tex", "horizons/00001/samples.csv", LEDGER} <= set(every_name)
    if line[0] == "opf":
        pytest.importorskip("casadi")
    (tmp_path / "case3.m").write_text(CASE)
    left, out = set(every_name), tmp_path / "out"
    plant(out, left)
    monkeypatch.chdir(tmp_path)
    while line[0] != "reproduce" or any(name.startswith(("case1/", "case4/")) for name in left):
        before, outcome = files(out), run(*line, "--out", out)
        assert survive(out, left)
        if outcome.status == 0:
            break
        assert outcome.status == 2 and files(out) == before
        name = outcome.err.partition("holds ")[2].partition(",")[0] or "manifest.json"
        (shutil.rmtree if (out / name).is_dir() else os.remove)(out / name)
        left = {own for own in left if not f"{own}/".startswith(f"{name}/")}
    assert {"tables/all.tex", ".partial/notes.txt"} <= left


@pytest.mark.parametrize("command", COMMANDS)
def test_a_file_of_ours_that_the_user_replaced_survives_a_second_run(command, written, tmp_path):
    names = files(written / command)
    inner = [name for name in names if "/" in name and not name.endswith(LEDGER)]
    for number, replaced in enumerate([inner, *([name] for name in names if "/" not in name)]):
        folder = shutil.copytree(written / command, tmp_path / str(number))
        plant(folder, replaced)
        assert run(*COMMANDS[command], "--out", folder).status in (0, 2)
        assert survive(folder, replaced)


def test_a_report_refuses_a_users_export_and_a_new_table_removes_only_ours(written, tmp_path):
    folder = shutil.copytree(written / "solve", tmp_path / "out")
    plant(folder, ["tables/all.tex", "figures/mine.png"])
    before = files(folder)
    run("report", folder).refused("tables/all.tex", "has changed since relaxopf wrote it")
    assert files(folder) == before
    assert run(*COMMANDS["solve"], "--out", folder).status == 0
    assert {name for name in files(folder) if "/" in name or "report" in name} == {
        "tables/all.tex",
        "figures/mine.png",
    }


@pytest.mark.parametrize("command", COMMANDS)
def test_a_folder_that_lost_its_ledger_is_refused_and_left_as_it_is(command, written, tmp_path):
    folder = shutil.copytree(written / command, tmp_path / "out", ignore=shutil.ignore_patterns(LEDGER))
    before = files(folder)
    run(*COMMANDS[command], "--out", folder).refused("no ledger lists", LEDGER)
    assert files(folder) == before


def test_without_a_ledger_a_report_is_added_but_not_replaced(written, tmp_path):
    folder = shutil.copytree(written / "solve", tmp_path / "out", ignore=shutil.ignore_patterns(LEDGER))
    before = files(folder)
    run("report", folder).refused("no ledger lists")
    assert files(folder) == before
    (folder / "report.html").unlink()
    relaxopf.write_report(folder, exports=False)
    run(*COMMANDS["solve"], "--out", folder).refused("no ledger lists")
    assert relaxopf.verify(folder).ok


@pytest.mark.parametrize("command", COMMANDS)
def test_with_ledgers_that_a_power_cut_emptied_every_file_is_recognised(command, written, tmp_path):
    folder = shutil.copytree(written / command, tmp_path / "out")
    for ledger in (ledgers := list(folder.rglob(LEDGER))):
        ledger.write_bytes(b"")
    ours = {ledger.parent / name for ledger in ledgers for name in (LEDGER, *own_files(ledger.parent))}
    assert ours == {folder / name for name in files(folder)}


def test_edits_in_a_folder_of_format_1_survive_as_copies(tmp_path):
    folder = shutil.copytree(STORED / "compare", tmp_path / "out")
    relaxopf.write_report(folder, exports=False)
    (folder / LEDGER).unlink()
    edited = {
        name: (folder / name).read_bytes() + b"\n"
        for name in ("report.html", "table.csv", "relaxed/table.csv")
    }
    for name, content in edited.items():
        (folder / name).write_bytes(content)
    relaxopf.write_report(folder, exports=False)
    outcome = run(*COMMANDS["compare"], "--out", folder)
    assert outcome.status == 0 and "a copy is kept" in outcome.err and relaxopf.verify(folder).ok
    for name, content in edited.items():
        assert ((folder / name).parent / "replaced-1" / Path(name).name).read_bytes() == content
    names = set(files(folder))
    assert run(*COMMANDS["compare"], "--out", folder).status == 0 and set(files(folder)) == names


def test_a_folder_of_format_1_is_written_again_around_a_users_files(tmp_path):
    folder = shutil.copytree(STORED / "compare", tmp_path / "out")
    plant(folder, ["tables/all.tex", "journal.jsonl"])
    run(*COMMANDS["compare"], "--out", folder).refused("journal.jsonl")
    (folder / "journal.jsonl").unlink()
    assert run(*COMMANDS["compare"], "--out", folder).status == 0
    assert survive(folder, ["tables/all.tex"]) and relaxopf.verify(folder).ok


@pytest.mark.parametrize("step", range(4))
def test_whenever_a_write_is_cut_off_its_files_are_still_ours(step, tmp_path, monkeypatch):
    write_files(tmp_path, {"a": "old", "b": "old"})
    renames, real = iter(range(step)), Path.replace

    def replace(path, target):
        if next(renames, None) is None:
            raise KeyboardInterrupt
        return real(path, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", replace)
        write_files(tmp_path, {"a": "new", "b": "new"})
    assert own_files(tmp_path) == ["a", "b"] and set(files(tmp_path)) == {"a", "b", LEDGER}


def test_an_inner_folder_is_replaced_around_a_users_file(tmp_path):
    write_folder(tmp_path, "inner", {"a": "old", "stale": "old"})
    plant(tmp_path, ["inner/notes.txt"])
    write_folder(tmp_path, "inner", {"a": "new"})
    assert set(files(tmp_path / "inner")) == {"a", "notes.txt", LEDGER}
    with pytest.raises(InputError, match=r"notes\.txt, which relaxopf did not write"):
        write_folder(tmp_path, "inner", {"a": "newer", "notes.txt": ""})
    assert (tmp_path / "inner/a").read_text() == "new"


def test_a_ledger_reaches_neither_above_its_folder_nor_through_a_link(tmp_path):
    folder = tmp_path / "out"
    write_files(folder, {"a": MINE})
    plant(tmp_path, ["above"])
    (folder / LEDGER).write_text(
        (text := (folder / LEDGER).read_text()) + text.splitlines()[1][:-1] + "../above\n"
    )
    (folder / "a").unlink()
    (folder / "a").symlink_to(tmp_path / "above")
    assert own_files(folder) == []
    remove_files(folder, ["a", "../above"])
    assert survive(tmp_path, ["above", "out/a"])
