"""Text files in the encodings in which people and spreadsheets save them."""

from __future__ import annotations

import codecs
from pathlib import Path

from relaxopf.model.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError("no such file", path, mend="Check the path") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"it cannot be read ({reason})", path, mend="Give a readable file") from None


def read_text(
    path: str | Path, *, encoding: str | None = None, notes: list[str] | None = None, raw: bytes | None = None
) -> str:
    """A file's text, or that of a part ``raw`` of it, with ``\\n`` line ends.

    A byte-order mark decides the encoding; then ``encoding``; then UTF-16 or UTF-8 by the bytes. A
    legacy code page cannot be told from another, so such a file is refused, unless there are
    ``notes``: then it is read as Windows-1252 and a note says so.
    """
    raw = raw or read_bytes(Path(path))
    known = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding) or _wide_encoding(raw)
    if not known and b"\0" in raw:
        raise InputError("this is not a text file", path, mend="Save it as plain text (from Excel, as CSV)")
    try:
        text = raw.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding", path, mend="Name one such as cp1252") from None
    except UnicodeDecodeError as error:
        place = f"line {len(raw[: error.start + 1].splitlines())}"
        if known or notes is None:
            cause = f"byte 0x{raw[error.start]:02x} is not {known or 'UTF-8'} text"
            raise InputError(cause, path, place, "Save the file as UTF-8") from None
        notes.append(f"{Path(path).name} is not UTF-8 ({place}); it was read as Windows-1252")
        text = raw.decode("cp1252", errors="replace")
    del raw  # each step below may copy the text
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _wide_encoding(raw: bytes) -> str | None:
    """UTF-16 without a mark shows as a zero in most second bytes."""
    head = raw[:2000]
    for name, high, low in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if high.count(0) > 0.6 * len(high) and low.count(0) < 0.1 * len(low):
            return name
    return None
