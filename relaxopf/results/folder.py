"""The one owner of output folders: relaxopf replaces or removes only what it can show that it wrote.

Each folder has a ledger, with the SHA-256 of each file that was written there. A file is ours while it has
a listed hash. Names are relative to the folder, with ``/`` between their parts (docs/outputs.md).
"""

from __future__ import annotations

import csv
import hashlib
import io
import logging
import os
import re
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from relaxopf.model.errors import InputError
from relaxopf.results.files import SCRATCH, scratch_path, write_atomically
from relaxopf.results.legacy_files import predates_ledgers, recognised_files
from relaxopf.results.readings import in_brief

LEDGER = ".relaxopf-written"
JOURNAL = "journal.jsonl"
PAGE = "report.html"

Content = bytes | str | Iterable[bytes]
Ledger = set[tuple[str, str]]  # name and hash; a file that is being replaced has two

_HEADING = "# The files that relaxopf wrote here, and may replace or remove while they are unchanged.\n"
_ENTRY = re.compile(r"^([0-9a-f]{64})  (\w[\w.-]*(?:/\w[\w.-]*)*)$", re.MULTILINE)
_UNPROVED = "0" * 64  # a second hash of a file that was only recognised, and so may hold a user's edits
_TIMED = {"horizons.csv": ("build_s", "late"), "models.csv": ("seconds",)}


def require_free(folder: Path, names: Iterable[str]) -> None:
    """Refuse the folder if one of these names is taken by something that is not ours."""
    with writing(folder):
        _require_free(folder, names, _read_ledger(folder))


def write_files(folder: Path, files: Mapping[str, Content]) -> None:
    """Write all of the files or none, each whole, in this order."""
    drafts = {name: scratch_path(folder, name) for name in files}
    with writing(folder), _cleared(drafts.values()):
        before = _read_ledger(folder)
        _require_free(folder, files, before)
        folder.mkdir(parents=True, exist_ok=True)
        new = {(name, _draft(drafts[name], name, content)) for name, content in files.items()}
        _keep_copies(folder, [name for name, _ in new - before], before)
        _write_ledger(folder, before | new)  # from here on, a killed run leaves only listed files
        for name, draft in drafts.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            draft.replace(folder / name)
        if replaced := {entry for entry in before - new if entry[0] in files}:
            _write_ledger(folder, (before | new) - replaced)


def write_folder(parent: Path, name: str, files: Mapping[str, Content]) -> None:
    """Make the folder ``name`` appear in one step, with a ledger of its own, in place of our files there."""
    target, draft = parent / name, scratch_path(parent, name)
    with writing(target), _cleared([draft]):
        if os.path.lexists(target):
            require_free(target, files)
            remove_files(target, own_files(target))
            write_files(target, files)
            return
        for place in {(draft / file).parent for file in files}:
            place.mkdir(parents=True, exist_ok=True)
        ledger = {(file, _draft(draft / file, file, content)) for file, content in files.items()}
        (draft / LEDGER).write_bytes(_ledger_bytes(ledger))
        target.parent.mkdir(parents=True, exist_ok=True)
        draft.rename(target)


def remove_files(folder: Path, names: Iterable[str]) -> None:
    """Remove those of these files that are ours, and the folders that this empties."""
    with writing(folder):
        ledger = _read_ledger(folder)
        ours = [name for name in names if _is_ours(folder, name, ledger)]
        if ours:
            _keep_copies(folder, ours, ledger)
            _write_ledger(folder, ledger)  # a folder without one is known by files that may go now
            for name in ours:
                (folder / name).unlink()
            _write_ledger(folder, {entry for entry in ledger if entry[0] not in ours})
        for inner in {(folder / name).parent for name in ours} - {folder}:
            with suppress(OSError):
                inner.rmdir()


def own_files(folder: Path, starts: str | tuple[str, ...] = "") -> list[str]:
    """Our files whose names start so."""
    with writing(folder):
        ledger = _read_ledger(folder)
        names = sorted({name for name, _ in ledger if name.startswith(starts)})
        return [name for name in names if _is_ours(folder, name, ledger)]


def lists(folder: Path, files: Mapping[str, bytes]) -> bool:
    """Whether the ledger has each of these files, with this content."""
    with writing(folder):
        return {(name, _content_hash(name, data)) for name, data in files.items()} <= _read_ledger(folder)


def exported_files(folder: Path) -> list[str]:
    return own_files(folder, ("figures/", "tables/"))


def discard_report(folder: Path) -> None:
    """A report must not outlive the results that it describes."""
    remove_files(folder, [PAGE, *exported_files(folder)])


def start_journal(folder: Path) -> Path:
    """The file to which a long run appends lines. It is known by its first one."""
    if JOURNAL not in own_files(folder, JOURNAL) or not (folder / JOURNAL).stat().st_size:
        write_files(folder, {JOURNAL: '"Rows that relaxopf has finished, for a run to resume from."\n'})
    return folder / JOURNAL


def remove_drafts(folder: Path) -> None:
    """Remove what a killed run was writing. Its random name shows that it is ours."""
    for path in folder.glob(".relaxopf-*"):
        if SCRATCH.fullmatch(path.name):
            _remove_draft(path)


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        mend = "Make room or choose another folder"
        raise InputError(f"cannot be written ({error.strerror})", folder, mend=mend) from error


def _require_free(folder: Path, names: Iterable[str], ledger: Ledger) -> None:
    for name in names:
        if os.path.lexists(folder / name) and not _is_ours(folder, name, ledger):
            listed = any(entry[0] == name for entry in ledger)
            if not listed and name in recognised_files(folder):
                cause = f"holds {name}, which no ledger lists, so an edit would not be noticed"
                mend = f"Copy the folder with its hidden {LEDGER} files, or choose another folder"
                raise InputError(cause, folder, mend=mend)
            why = "has changed since relaxopf wrote it" if listed else "relaxopf did not write"
            raise not_ours(folder, name, why)


def _keep_copies(folder: Path, names: Iterable[str], ledger: Ledger) -> None:
    """Before these files are replaced or removed, copy the unproved ones into a folder of their own."""
    paths = {name: folder / name for name in names if (name, _UNPROVED) in ledger}
    if kept := [name for name, path in paths.items() if path.is_file() and path.stat().st_size]:
        homes = (folder / f"replaced-{number}" for number in count(1))
        home = next(path for path in homes if not any(map(os.path.lexists, (path / name for name in kept))))
        for name in kept:
            (home / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(folder / name, home / name)
        note = f"no ledger shows whether {in_brief(sorted(kept))} had edits, so a copy is kept in {home}"
        logging.getLogger("relaxopf").warning(note)


def not_ours(folder: Path, name: str, why: str = "relaxopf did not write") -> InputError:
    return InputError(f"holds {name}, which {why}", folder, mend="Move it away, or choose another folder")


def _is_ours(folder: Path, name: str, ledger: Ledger) -> bool:
    path, listed = folder / name, {digest for file, digest in ledger if file == name}
    if not listed or path.is_symlink() or not path.is_file():
        return False
    return path.stat().st_size == 0 or _hash(name, path) in listed  # a power cut can leave a file empty


def _hash(name: str, path: Path) -> str:
    if name == JOURNAL or name in _TIMED:
        return _content_hash(name, path.read_bytes())
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _content_hash(name: str, data: bytes) -> str:
    """It leaves out wall-clock times, so that equal results have equal ledgers."""
    if name == JOURNAL:
        data = data.lstrip().partition(b"\n")[0]
    if name in _TIMED:
        with suppress(csv.Error, IndexError):
            lines = list(csv.reader(io.StringIO(data.decode("latin-1"), newline="")))
            timed = {place for place, column in enumerate(lines[0]) if column in _TIMED[name]}
            kept = [[cell for place, cell in enumerate(line) if place not in timed] for line in lines]
            data = ascii(kept).encode()
    return hashlib.sha256(data).hexdigest()


def _draft(path: Path, name: str, content: Content) -> str:
    """Write the file ``name`` under another path, and return its hash."""
    if isinstance(content, bytes | str):
        data = content.encode() if isinstance(content, str) else content
        path.write_bytes(data)
        return _content_hash(name, data)
    with path.open("wb") as file:
        file.writelines(content)
    return _hash(name, path)


def _read_ledger(folder: Path) -> Ledger:
    path = folder / LEDGER
    text = path.read_bytes().decode("latin-1").replace("\r\n", "\n") if path.is_file() else ""
    if text.startswith(_HEADING):
        return {(name, digest) for digest, name in _ENTRY.findall(text)}
    if os.path.lexists(path) and (text or not path.is_file()):
        raise not_ours(folder, LEDGER)
    if not (path.is_file() or predates_ledgers(folder)):  # a power cut can leave a ledger empty
        return set()
    found = recognised_files(folder)
    return {(name, digest) for name in found for digest in (_hash(name, folder / name), _UNPROVED)}


def _write_ledger(folder: Path, ledger: Ledger) -> None:
    write_atomically(folder / LEDGER, _ledger_bytes(ledger))


def _ledger_bytes(ledger: Ledger) -> bytes:
    return "".join([_HEADING, *(f"{digest}  {name}\n" for name, digest in sorted(ledger))]).encode()


@contextmanager
def _cleared(drafts: Iterable[Path]) -> Iterator[None]:
    try:
        yield
    finally:
        for draft in drafts:
            _remove_draft(draft)


def _remove_draft(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and keep other runs out of it. The lock goes with the process, however that ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        handle = None if sys.platform == "win32" else os.open(folder, os.O_RDONLY)
    except OSError as error:
        cause = (
            "it is a file" if isinstance(error, FileExistsError) else f"it cannot be used ({error.strerror})"
        )
        raise InputError(cause, folder, mend="Give another folder with --out") from None
    if handle is None:
        yield
        return
    import fcntl

    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            mend = "Wait for it to end, or give another folder with --out"
            raise InputError("another run is writing to it", folder, mend=mend) from None
        except OSError:
            pass  # a file system without locks must not make a day impossible
        yield
    finally:
        os.close(handle)
