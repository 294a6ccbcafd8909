"""Some minimiser of ``‖b - A x‖``, by iterative refinement around preconditioned LSQR.

A *round* works on ``A dx = r`` until its own estimates say that it has arrived. They only propose:
the residual is then recomputed, and that decides.
"""

from collections.abc import Callable

import numpy as np

from .._krylov.iteration import Iterate, every
from .._result import Reason
from .choose import Chooser
from .goal import Goal
from .record import Record
from .round import Krylov, Round, Step
from .solve import Answer, Meter, Steps

# A preconditioner is given up after this many rounds in a row without progress.
FRUITLESS_ROUNDS = 2

Layer = Callable[[Goal, Iterate, Chooser, Meter], Steps[Answer]]


def minimise(goal: Goal, start: Iterate, chooser: Chooser, meter: Meter) -> Steps[Answer]:
    record, fruitless = Record(goal, start), 0
    current: Round | None = None
    too_rough_for_steps = None
    while not every(record.is_closed):
        while meter.is_paused:
            yield current.x if current else lambda: record.best.x

        # Choose.
        if current is None:
            if meter.reason or not (chosen := chooser.choose(meter.left)):
                break
            preconditioner = chosen
            if preconditioner.is_direct and preconditioner is not too_rough_for_steps:
                current = Step(preconditioner, record)
            else:
                current = Krylov(preconditioner, record, chooser.longest_run, fruitless > 0)

        # Iterate.
        is_outbid = False
        if meter.reason is None:
            residuals = current.advance(meter.room)
            meter.count(chooser.current.name, preconditioner.name, preconditioner.steps, residuals)
            chooser.charge(len(residuals))
            if not (meter.reason or chooser.is_named) and (outlook := current.outlook()):
                is_outbid = chooser.review(outlook, meter.left)
            if not (current.is_due or is_outbid or meter.reason):
                continue

        # Verify.
        iterate, distance = current.propose(with_gradient=not is_outbid)
        meter.correct(iterate.size)
        record.add(iterate, distance)
        if every(record.is_closed):
            break
        if has_gained := record.has_gained():
            fruitless = 0
        if not (is_outbid or meter.reason) and current.goes_on(iterate, distance, has_gained):
            continue
        too_rough_for_steps = preconditioner if current.was_slow_step(distance) else None
        fruitless = 0 if has_gained or is_outbid else fruitless + 1 + current.would_repeat()
        current = None
        if fruitless >= FRUITLESS_ROUNDS:
            if record.is_final:
                break
            chooser.give_up()
            fruitless = 0

    failure = (meter.reason or Reason.STAGNATED) if record.is_finite else Reason.BREAKDOWN
    return Answer(
        record.best, record.certificate(meter.reason is not None), failure, is_nearest=np.True_
    )
