"""The child process of `matlab.read`: ``python _loadmat.py OUTPUT.npz MEMORY_LIMIT < FILE.mat``."""

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat, matlab

Variables = Iterator[tuple[str, Any]]


def _confine(extra_bytes: int) -> None:
    """On Linux, fail to allocate more than this from now on, and leave no core file."""
    if sys.platform == "linux":
        import resource

        with suppress(OSError, ValueError, OverflowError):  # A tighter limit is already in force.
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            limit = pages * resource.getpagesize() + extra_bytes
            resource.setrlimit(resource.RLIMIT_AS, (limit, limit))


def _classic(file: io.BytesIO) -> Variables:
    warnings.filterwarnings("error", "Unreadable variable|Duplicate variable name .(?!None)")
    for name, value in loadmat(file, spmatrix=False).items():
        if not name.startswith("__"):
            yield from _flattened(name, value)


def _flattened(name: str, value: Any) -> Variables:
    """The arrays in a variable, each under the name that MATLAB would reach it by."""
    if isinstance(value, matlab.MatlabOpaque | matlab.MatlabFunction):
        yield name.replace("None", "(an object)"), None
    elif not isinstance(value, np.ndarray) or value.dtype.kind not in "OV":
        yield name, value
    elif value.dtype.names:
        for i, item in enumerate(value.ravel("F"), start=1):
            owner = name if value.size == 1 else f"{name}({i})"
            for field in value.dtype.names:
                yield from _flattened(f"{owner}.{field}", item[field])
    else:
        for i, item in enumerate(value.ravel("F"), start=1):
            yield from _flattened(f"{name}{{{i}}}", item)


def _hdf5(group: Any, prefix: str = "") -> Variables:
    """The arrays of version 7.3, which stores a dense one transposed and a sparse one as CSC."""
    for key, node in group.items():
        name, kind = prefix + key, node.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if key.startswith("#") or kind == "char" or node.attrs.get("MATLAB_empty"):
            continue
        if "MATLAB_sparse" in node.attrs:
            pointers = node["jc"][()]
            entries = (_values(node["data"]), node["ir"][()]) if "data" in node else ([], [])
            shape = int(node.attrs["MATLAB_sparse"]), len(pointers) - 1
            yield name, sparse.csc_array((*entries, pointers), shape=shape)
        elif kind == "struct":
            yield from _hdf5(node, f"{name}.")
        elif kind in ("double", "single", "logical") or kind.startswith(("int", "uint")):
            yield name, _values(node).T
        else:
            yield name, None


def _values(dataset: Any) -> Any:
    if dataset.external or dataset.is_virtual:
        raise ValueError("an array is stored in another file")
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _save(variables: Variables, output: str) -> None:
    """Text and empty arrays are dropped. What could hold numbers keeps at least its name."""
    names: list[str] = []
    saved: dict[str, Any] = {}
    for name, value in variables:
        i = len(names)
        if sparse.issparse(value):
            value = value.tocsc()
            for part in ("data", "indices", "indptr", "shape"):
                saved[f"{part}{i}"] = getattr(value, part)
        elif value is not None:
            if value.dtype.kind not in "biufc" or not value.size:
                continue
            saved[f"dense{i}"] = value
        names.append(name)
    np.savez(output, names=np.array(names, dtype=str), **saved)


if __name__ == "__main__":
    contents = io.BytesIO(sys.stdin.buffer.read())
    if is_hdf5 := matlab.matfile_version(contents)[0] == 2:
        import h5py
    _confine(int(sys.argv[2]))
    _save(_hdf5(h5py.File(contents)) if is_hdf5 else _classic(contents), sys.argv[1])
