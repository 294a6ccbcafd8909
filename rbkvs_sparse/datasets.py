"""Loading a system from a file or from the SuiteSparse Matrix Collection."""

import math
import os

from scipy import sparse

from . import _files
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
        A file, compressed or in an archive or not: Matrix Market, Harwell-Boeing, MATLAB, Octave,
        NumPy, or a table such as CSV. A variable or columns may be chosen after a colon, as in
        ``"model.mat:K"``. Or the exact name of a SuiteSparse matrix, as ``"well1033"`` or
        ``"HB/well1033"``. A `pathlib.Path` is never taken for a name.
    rhs : str or path, optional
        A file that holds the right-hand side, in place of the matrix's own, in any format above.
        It takes a choice too, as in ``"loads.csv:wind,snow"``.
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
        If a file is malformed, past the memory limit or open to two readings, or a name is in
        several groups.
    ConnectionError
        If a download fails. Nothing of it is kept.
    ModuleNotFoundError
        If a download needs the ``datasets`` extra, or a MATLAB 7.3 file the ``hdf5`` extra.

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
    A, b = _files.load(source, rhs, timeout, progress)
    return A.array, b.array if b else None
