"""This rank's share of what the caller passed, pylops-mpi's types included.

Those are recognised only if the caller has imported that package.
"""

import sys
import zlib
from typing import Any

import numpy as np
from scipy import sparse

from ..._checks.arguments import as_numbers, check_columns, widened
from ..._kernels.compile import Array
from .ranks import Ranks


def communicator(A: Any, comm: Any) -> Any:
    return A.base_comm if comm is None and _is(A, "MPILinearOperator") else comm


def local_rows(A: Any) -> Any:
    if _is(A, "MPIVStack"):
        if len(A.ops) > 1:
            return sys.modules["pylops"].VStack(list(A.ops))
        return A.ops[0] if A.ops else sparse.csr_array((0, A.shape[1]))
    if _is(A, "MPILinearOperator") or _is(A, "MPIStackedLinearOperator"):
        raise TypeError(f"A must be this rank's rows or an MPIVStack, not {type(A).__name__}")
    return A


def local_data(ranks: Ranks, b: Any, shape: tuple[int, int]) -> Array:
    """This rank's rows of ``b``, in the dtype and number of columns that all ranks have."""
    m = shape[0]
    if _is_distributed(ranks, b, "b"):
        b = _rows_of(ranks, b, m)
    b = check_columns(b, "b", m, shape)
    # A rank without rows has no say, so that it may pass any empty b.
    kinds = [kind for kind in ranks.gather((b.dtype, b.shape[1:]) if m else None) if kind]
    dtypes, widths = zip(*kinds or ranks.gather((b.dtype, b.shape[1:]))[:1], strict=True)
    if len(counts := sorted({width[0] if width else 1 for width in widths})) > 1:
        raise ValueError(f"b must have the same number of columns on every rank, not {counts}")
    return b.astype(np.result_type(*dtypes), copy=False).reshape(m, *widths[0])


def whole_start(ranks: Ranks, x0: Any, shape: tuple[int, int]) -> Array | None:
    if _is_distributed(ranks, x0, "x0"):
        x0 = x0.asarray()
    summary = None
    if x0 is not None:
        x0 = check_columns(x0, "x0", shape[1], shape)
        values = widened(x0)
        summary = f"{values.dtype} of shape {x0.shape} with CRC {zlib.crc32(values.data):08x}"
    ranks.same(x0=summary)
    return x0


def _is(value: Any, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get("pylops_mpi"), name, ()))


def _is_distributed(ranks: Ranks, value: Any, name: str) -> bool:
    """Whether it is a `DistributedArray`, whose collective methods may then be called."""
    answer = _is(value, "DistributedArray")
    if answer and (value.mask is not None or value.axis or value.size != ranks.size):
        raise ValueError(f"{name} must be distributed over all of comm, along axis 0, with no mask")
    ranks.same(**{f"Whether {name} is a DistributedArray": answer})
    return answer


def _rows_of(ranks: Ranks, b: Any, m: int) -> Array:
    held, wanted = zip(*ranks.gather((len(b.local_array), m)), strict=True)
    if b.global_shape[0] != sum(wanted):
        raise ValueError(f"b has shape {b.global_shape}, but A has {sum(wanted)} rows in all")
    if held == wanted:
        return b.local_array
    first = sum(wanted[: ranks.rank])
    return as_numbers(b.asarray(), "b")[first : first + m].copy()
