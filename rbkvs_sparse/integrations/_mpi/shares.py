"""This rank's share of what the caller passed, pylops-mpi's types included.

Those are recognised only if the caller has imported that package.
"""

import sys
import zlib
from typing import Any

import numpy as np
from scipy import sparse

from ..._checks.arguments import as_numbers, check_columns, widened
from ..._checks.choices import Choices
from ..._kernels.compile import Array
from .ranks import Ranks


def communicator(A: Any, comm: Any) -> Any:
    return A.base_comm if comm is None and _is(A, "MPILinearOperator") else comm


def local_rows(A: Any) -> Any:
    if _is(A, "MPIVStack"):
        if len(A.ops) > 1:
            pylops = sys.modules["pylops"]  # Its stack takes only its own operators.
            return pylops.VStack([pylops.aslinearoperator(each) for each in A.ops])
        return A.ops[0] if A.ops else sparse.csr_array((0, A.shape[1]))
    if _is(A, "MPILinearOperator") or _is(A, "MPIStackedLinearOperator"):
        raise TypeError(f"A must be this rank's rows or an MPIVStack, not {type(A).__name__}")
    return A


def local_data(ranks: Ranks, b: Any, shape: tuple[int, int]) -> Array:
    """This rank's rows of ``b``, in the dtype and number of columns that all ranks have."""
    m = shape[0]
    b = check_columns(local_part(ranks, b, "b", m), "b", m, shape)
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
        summary = _summary(x0)
    ranks.same(x0=summary)
    return x0


def agreed(ranks: Ranks, choices: Choices, m: int) -> Choices:
    """The checked choices, once those that must be are known to be the same on every rank."""
    s, damp, sampling, _, method, least_norm, weights, _ = choices
    damp = _summary(damp) if np.ndim(damp) else damp
    ranks.same(s=s, damp=damp, sampling=sampling, method=method, least_norm=least_norm)
    # A rank without rows has no say.
    given = set(ranks.gather(weights is not None if m else None)) - {None}
    if len(given) > 1:
        raise ValueError("weights must be given on every rank that has rows, or on none")
    return choices if m else choices._replace(weights=np.empty(0) if any(given) else None)


def _summary(array: Array) -> str:
    values = widened(array)
    return f"{values.dtype} of shape {array.shape} with CRC {zlib.crc32(values.data):08x}"


def _is(value: Any, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get("pylops_mpi"), name, ()))


def _is_distributed(ranks: Ranks, value: Any, name: str) -> bool:
    """Whether it is a `DistributedArray`, whose collective methods may then be called."""
    answer = _is(value, "DistributedArray")
    if answer and (value.mask is not None or value.axis or value.size != ranks.size):
        raise ValueError(f"{name} must be distributed over all of comm, along axis 0, with no mask")
    ranks.same(**{f"Whether {name} is a DistributedArray": answer})
    return answer


def local_part(ranks: Ranks, b: Any, name: str, m: int) -> Any:
    """This rank's `m` rows of a `DistributedArray`. Anything else is taken to be those already."""
    if not _is_distributed(ranks, b, name):
        return b
    held, wanted = zip(*ranks.gather((len(b.local_array), m)), strict=True)
    if b.global_shape[0] != sum(wanted):
        raise ValueError(f"{name} has shape {b.global_shape}, but A has {sum(wanted)} rows in all")
    if held == wanted:
        return b.local_array
    first = sum(wanted[: ranks.rank])
    return as_numbers(b.asarray(), name)[first : first + m].copy()
