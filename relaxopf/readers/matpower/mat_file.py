"""The variables of a MATLAB ``.mat`` file."""

from __future__ import annotations

import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from relaxopf.model.errors import InputError
from relaxopf.readers.matpower.interpreter import Workspace
from relaxopf.readers.matpower.values import MOST_ELEMENTS, narrowed
from relaxopf.readers.text import read_bytes

# A single wrong byte can crash or stall scipy's reader, so it runs in a process of its own.
_LOAD = """
import io, pickle, sys
from scipy.io import loadmat
pickle.dump(loadmat(io.BytesIO(sys.stdin.buffer.read())), sys.stdout.buffer)
"""
_LOAD_TIMEOUT_S = 60


def load_workspace(path: Path) -> Workspace:
    raw, command = read_bytes(path), [sys.executable, "-P", "-c", _LOAD]
    try:
        done = subprocess.run(command, input=raw, capture_output=True, check=True, timeout=_LOAD_TIMEOUT_S)
    except subprocess.SubprocessError:
        newer = raw.startswith(b"MATLAB 7.3")
        cause = "MAT version 7.3 is not read" if newer else "it is damaged, or not a MAT file"
        raise InputError(cause, path, mend="Save it with save('case.mat', 'mpc', '-v7')") from None
    stored = pickle.loads(done.stdout)
    return Workspace({name: _plain(stored[name]) for name in stored if not name.startswith("__")}, [], {})


def _plain(value: Any, inside_struct: bool = False) -> Any:
    """Matrices and structs of them. Any other value becomes an empty cell array."""
    if sparse.issparse(value) and value.shape[0] * value.shape[1] <= MOST_ELEMENTS:
        value = value.toarray()
    if not isinstance(value, np.ndarray):
        return []
    if value.dtype.names and value.size == 1 and not inside_struct:
        return {name: _plain(value[name].item(), inside_struct=True) for name in value.dtype.names}
    if value.dtype.kind not in "biufc" or value.ndim != 2:
        return []
    return narrowed(value.astype(complex if value.dtype.kind == "c" else float))
