"""Past the default tolerance, for a tall or weighted problem.

A heavy row or a large offset makes ``‖b‖`` so large that a residual of ``1e-5·‖b‖`` can hold all
that the caller wants fitted. So a solve that has converged goes on until it is a least-squares
solution or its residual is rounding. If it gets no further, the first answer stands.
"""

import numpy as np

from .._checks.choices import DEFAULT_RTOL
from .._kernels.vectors import SINGLE_EPS
from .._krylov.iteration import Iterate, some
from .choose import Chooser
from .goal import AIM, Goal
from .minimise import Layer
from .solve import Answer, Meter, Steps


def fully(
    below: Layer, goal: Goal, start: Iterate, chooser: Chooser, meter: Meter
) -> Steps[Answer]:
    tolerances = goal.tolerances
    share = (SINGLE_EPS if tolerances.is_single else AIM) / 10
    loose = goal._replace(tolerances=tolerances._replace(beyond=DEFAULT_RTOL / share))
    first = yield from below(loose, start, chooser, meter)
    fitted, rounding = first.iterate, share * np.maximum(goal.b_norm, goal.start.size)
    if meter.reason or not some(first.certificate.is_converged & (fitted.size > rounding)):
        return first
    full = goal._replace(
        tolerances=tolerances._replace(residual_aim=np.minimum(rounding, tolerances.residual_aim))
    )
    further = yield from below(full, fitted, chooser, meter)
    return first.updated(further, further.certificate.is_solved)
