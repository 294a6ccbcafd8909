"""The child process of `matlab.read`: ``python _loadmat.py OUTPUT.npz MEMORY_LIMIT < FILE.mat``."""

import io
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat


def _confine(extra_bytes: int) -> None:
    """On Linux, fail to allocate more than this from now on, and leave no core file."""
    if sys.platform == "linux":
        import resource

        with suppress(OSError, ValueError, OverflowError):  # A tighter limit is already in force.
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            limit = pages * resource.getpagesize() + extra_bytes
            resource.setrlimit(resource.RLIMIT_AS, (limit, limit))


def _convert(data: bytes, output: str) -> None:
    warnings.filterwarnings("error", "Unreadable variable|Duplicate variable")
    variables = loadmat(io.BytesIO(data), spmatrix=False)
    if "Problem" in variables and (fields := variables["Problem"].dtype.names):
        variables = {name: variables["Problem"][name].item() for name in fields}
    names: list[str] = []
    saved: dict[str, Any] = {}
    for name, value in variables.items():
        i = len(names)
        if sparse.issparse(value):
            value = value.tocsc()
            for part in ("data", "indices", "indptr", "shape"):
                saved[f"{part}{i}"] = getattr(value, part)
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and value.size:
            saved[f"dense{i}"] = value
        else:
            continue
        names.append(name)
    np.savez(output, names=np.array(names, dtype=str), **saved)


if __name__ == "__main__":
    contents = sys.stdin.buffer.read()
    _confine(int(sys.argv[2]))
    _convert(contents, sys.argv[1])
