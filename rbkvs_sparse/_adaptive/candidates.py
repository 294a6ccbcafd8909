"""Every preconditioner. A named method takes the first of its own that applies."""

from functools import cache

from .._krylov.preconditioners.base import Candidate
from .._krylov.preconditioners.by_rows import ByRows
from .._krylov.preconditioners.cholesky import Cholesky
from .._krylov.preconditioners.dense_qr import DenseQR
from .._krylov.preconditioners.graph import Graph
from .._krylov.preconditioners.identity import NoPreconditioner
from .._krylov.preconditioners.row_space import RowSpaceCholesky
from .._krylov.preconditioners.scaling import ColumnScaling
from .._krylov.preconditioners.sketch import SignSketch
from .._krylov.preconditioners.stored_gram import PartlyStoredGram, StoredGram, SummedStoredGram
from .._krylov.preconditioners.summed_qr import SummedQR
from .._krylov.preconditioners.supplied import CallersM
from .._krylov.preconditioners.sweeps.candidates import ColumnSweeps, RowSweeps
from .._krylov.preconditioners.sweeps.streamed import StreamedRowSweeps
from .._krylov.problem import Problem

PLAIN, SCALED, QR, SUPPLIED = NoPreconditioner(), ColumnScaling(), DenseQR(), CallersM()
SKETCH, GRAPH = SignSketch(), Graph()

_ITERATIONS = [
    PLAIN,
    SCALED,
    SKETCH,
    SignSketch(truncated=True),
    ByRows(RowSweeps()),
    StoredGram(swept=True),
    StoredGram(swept=False),
    PartlyStoredGram(),
    RowSweeps(),
    ColumnSweeps(),
    GRAPH,
]
_FIRST_FACTORS = [SummedQR(), ByRows(Cholesky("rows"))]
_OF_COLUMNS, _OF_ROWS = (
    [Cholesky(side), Cholesky(side, guarded=True), Cholesky(side, literal=True)]
    for side in ("columns", "rows")
)
_FROM_DISK = [
    RowSpaceCholesky(),
    SummedStoredGram(swept=True),
    SummedStoredGram(swept=False),
    StreamedRowSweeps(),
]


@cache
def _listed(is_tall: bool, is_dense: bool) -> list[Candidate]:
    """The first factor that pays may be taken, so the likeliest come first."""
    (*small, literal), (*large, _) = (_OF_COLUMNS, _OF_ROWS) if is_tall else (_OF_ROWS, _OF_COLUMNS)
    others = [*_FIRST_FACTORS, *small, *large, literal, *_FROM_DISK]
    return [*_ITERATIONS, QR, *others] if is_dense else [*_ITERATIONS, *others, QR]


def candidates_for(problem: Problem, method: str) -> list[Candidate]:
    if problem.M is not None:
        return [SUPPLIED]
    listed = _listed(problem.is_tall or problem.damp is not None, problem.A.is_dense)
    return listed if method == "auto" else [each for each in listed if each.method == method]
