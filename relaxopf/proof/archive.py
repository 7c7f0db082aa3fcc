"""Plain arrays in an .npz file. A file comes from anyone, so its cost is settled from its declared sizes."""

from __future__ import annotations

import io
import math
import struct
import zipfile
import zlib
from functools import lru_cache
from typing import Any

import numpy as np

from relaxopf.model.arrays import Floats

_SMALL_BYTES = 2**20  # up to here, arrays may be packed as tightly as they like
_TINY_BYTES = 1000  # of an array that is not worth deflating
_LOCAL_HEADER = struct.Struct("<4s22xHH")  # of a member: its signature, and the lengths of two fields
_MAX_PACKING = 16  # bytes of arrays for each byte of the file


def archive_bytes(arrays: dict[str, Any]) -> bytes:
    """Deflated, unless that packs them more tightly than ``read_archive`` allows. Integers take 32 bits."""
    members = {name: _npy(array) for name, array in arrays.items()}
    packed = _zipped(members, zipfile.ZIP_DEFLATED)
    if _fair_packing(sum(map(len, members.values())), len(packed)):
        return packed
    return _zipped(members, zipfile.ZIP_STORED)


def _npy(array: Floats) -> bytes:
    narrow = array.astype(np.int32) if array.dtype.kind == "i" else array
    return _header(narrow.dtype.str, narrow.shape) + narrow.tobytes()


@lru_cache(maxsize=256)
def _header(dtype: str, shape: tuple[int, ...]) -> bytes:
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(buffer, {"descr": dtype, "fortran_order": False, "shape": shape})
    return buffer.getvalue()


def _zipped(members: dict[str, bytes], method: int) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            compression = method if len(content) > _TINY_BYTES else zipfile.ZIP_STORED
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), content, compression, compresslevel=1)
    return buffer.getvalue()


def _fair_packing(array_bytes: int, file_bytes: int) -> bool:
    return array_bytes <= _SMALL_BYTES + _MAX_PACKING * file_bytes


def read_archive(data: bytes, most_arrays: int) -> dict[str, Any]:
    """Raises ValueError on unfair sizes, before any byte is unpacked, and on damage."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except Exception as error:  # zipfile and numpy raise a dozen kinds on damaged bytes
        raise ValueError(f"it is truncated or damaged ({error})") from None
    members = archive.infolist()
    if not _fair_packing(declared := sum(member.file_size for member in members), len(data)):
        raise ValueError(f"its {len(data):,} bytes would unpack to {declared:,}, which no certificate does")
    if len(members) > most_arrays or len(set(archive.namelist())) < len(members):
        raise ValueError("it holds too many arrays, or one of them twice")
    try:
        return {member.filename.removesuffix(".npy"): _array(_content(data, member)) for member in members}
    except Exception as error:
        raise ValueError(f"it is truncated or damaged ({error})") from None


def _content(data: bytes, member: zipfile.ZipInfo) -> bytes:
    """No longer than it says. Opening it through ``zipfile`` would take most of the time of a small one."""
    signature, name, extra = _LOCAL_HEADER.unpack_from(data, member.header_offset)
    start = member.header_offset + _LOCAL_HEADER.size + name + extra
    content, named_at = data[start : start + member.compress_size], member.header_offset + _LOCAL_HEADER.size
    if data[named_at : named_at + name] != member.orig_filename.encode():
        raise ValueError("an array has two names")
    if member.compress_type == zipfile.ZIP_DEFLATED:
        content = zlib.decompressobj(-zlib.MAX_WBITS).decompress(content, member.file_size + 1)
    elif member.compress_type != zipfile.ZIP_STORED:
        raise ValueError("an array is packed by an unknown method")
    if (signature, len(content), zlib.crc32(content)) != (b"PK\x03\x04", member.file_size, member.CRC):
        raise ValueError("an array is not the one that its directory lists")
    return content


def _array(content: bytes) -> Any:
    start = 10 + int.from_bytes(content[8:10], "little")
    shape, by_column, dtype = _read_header(content[:start])
    entries = np.frombuffer(content[start:], dtype)  # refuses objects, so nothing is unpickled
    if len(entries) != math.prod(shape):
        raise ValueError("an array is not as long as it says")
    return entries.reshape(shape, order="F" if by_column else "C")


@lru_cache(maxsize=256)
def _read_header(header: bytes) -> tuple[tuple[int, ...], bool, Any]:
    """The tables of a day repeat theirs, and parsing one takes longer than reading its array."""
    content = io.BytesIO(header)
    if np.lib.format.read_magic(content) != (1, 0):
        raise ValueError("an array has an unknown header")
    return np.lib.format.read_array_header_1_0(content)
