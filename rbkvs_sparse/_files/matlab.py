"""MATLAB's ``.mat`` files.

One wrong byte can crash `scipy.io.loadmat`, or make it allocate gigabytes, so it runs in a child
process that hands back plain arrays.
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from .._checks.limits import format_bytes, memory_limit
from . import arrays

# The version and byte order that end the header. Version 7.3 is HDF5, which SciPy does not read.
_HDF5 = (b"\x00\x02IM", b"\x02\x00MI")
SIGNATURES = (b"\x00\x01IM", b"\x01\x00MI", *_HDF5)


def read(data: bytes) -> dict[str, Any]:
    """The numeric variables in a file, or the fields of the collection's ``Problem``."""
    if data[124:128] in _HDF5:
        raise ValueError("MATLAB's version 7.3 format is not supported. Save it with -v7")
    script, limit = Path(__file__).with_name("_loadmat.py"), memory_limit()
    with tempfile.TemporaryDirectory() as directory:
        output = Path(directory, "variables.npz")
        # -P keeps the script's neighbours from hiding modules of the same name.
        command = [sys.executable, "-P", str(script), str(output), str(limit)]
        child = subprocess.run(command, input=data, capture_output=True, check=False)
        if child.returncode:
            lines = child.stderr.decode(errors="replace").splitlines()
            cause = lines[-1] if lines and child.returncode == 1 else "SciPy's reader crashed"
            if "MemoryError" in cause:
                raise ValueError(
                    f"damaged, or needs more than the memory limit of {format_bytes(limit)}. If "
                    "the file is really so large, raise RBKVS_MEMORY_LIMIT (in bytes)"
                )
            raise ValueError(f"a damaged MATLAB file ({cause})")
        with np.load(output, allow_pickle=False) as saved:
            return {name: _variable(saved, i) for i, name in enumerate(saved["names"].tolist())}


def _variable(saved: Any, i: int) -> Any:
    if f"dense{i}" in saved:
        return saved[f"dense{i}"]
    parts = tuple(saved[f"{part}{i}"] for part in ("data", "indices", "indptr"))
    return arrays.checked(sparse.csc_array(parts, shape=tuple(saved[f"shape{i}"])))
