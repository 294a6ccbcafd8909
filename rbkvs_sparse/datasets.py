"""Loading a system from a file or from the SuiteSparse Matrix Collection."""

import math
import os
from pathlib import Path

from scipy import sparse

from . import _files
from ._files import collection as _collection
from ._kernels.compile import Array

__all__ = ["load"]


def load(
    source: str | os.PathLike[str],
    rhs: str | os.PathLike[str] | None = None,
    *,
    timeout: float = 30.0,
    progress: bool = True,
) -> tuple[sparse.csr_array, Array | None]:
    """Load a matrix, and its right-hand side if it has one.

    A name is looked for in the directory ``RBKVS_MATRIX_DIR``, then in ssgetpy's cache, and only
    then downloaded, which needs the ``datasets`` extra.

    Parameters
    ----------
    source : str or path
        A file: ``.mtx``, ``.mtx.gz``, ``.npz``, ``.npy``, or the collection's ``.tar.gz`` or
        ``.mat``. Or the exact name of a SuiteSparse matrix, as ``"well1033"`` or
        ``"HB/well1033"``. A `pathlib.Path` is never taken for a name.
    rhs : str or path, optional
        A file that holds the right-hand side, in place of the matrix's own: any format above, or
        text with one number on each line.
    timeout : float
        Seconds for which the server may stay silent.
    progress : bool
        Whether a download shows a progress bar.

    Returns
    -------
    A : scipy.sparse.csr_array
        Symmetric storage is expanded, and integers and patterns become float64.
    b : ndarray or None
        Of shape ``(m,)``, or ``(m, k)`` for several right-hand sides.

    Raises
    ------
    FileNotFoundError
        If there is no such file or matrix.
    ValueError
        If a file is malformed or past the memory limit, or a name is in several groups.
    ConnectionError
        If a download fails. Nothing of it is kept.
    ModuleNotFoundError
        If a download is needed and the ``datasets`` extra is not installed.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from scipy.io import mmwrite
    >>> from rbkvs_sparse import datasets, gallery
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     path = pathlib.Path(directory, "grid.mtx")
    ...     mmwrite(path, gallery.poisson(3))
    ...     A, b = datasets.load(path)
    >>> A.shape, A.nnz, b
    ((9, 9), 33, None)
    """
    if not 0 < timeout < math.inf:
        raise ValueError(f"timeout must be a positive number of seconds, not {timeout}")
    path = Path(source)
    named = _collection.NAME.fullmatch(source) if isinstance(source, str) else None
    if named and not path.is_file():
        group, name = named.groups()
        path = _collection.locate(group, name, timeout, progress)
        if rhs is None:
            rhs = _collection.companion(path, name)

    A, b = _files.read_system(path)
    if rhs is not None:
        return A, _files.read_vectors(Path(rhs), "b", A.shape[0])
    with _files.blame(path):
        return A, None if b is None else _files.as_vectors(b, "b", A.shape[0])
