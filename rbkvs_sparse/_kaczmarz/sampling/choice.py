"""The choice of a sampler, by predicted work. No clock is read, so a seed fixes the choice."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._checks.limits import memory_limit
from ..._linear.matrix import Matrix
from .alias import AliasSampler
from .base import Sampler
from .baselines import CyclicSampler, NormSampler, PartitionSampler
from .blocks import row_length
from .enumeration import EnumerationSampler
from .exchange import ExchangeChain
from .pair_tables import PairTables
from .rejection import RejectionSampler
from .spectral import SpectralSampler

# Every step factorizes a fresh block, in time s³ and without looking for Ctrl-C.
LARGEST_BLOCK = 2048
# Passes that a set-up is expected to serve. More favour tables over rejection.
EXPECTED_PASSES = 200
# At this acceptance rate, on rows up to this long, a table would draw no faster than rejection.
GOOD_ACCEPTANCE, SHORT_ROW = 0.4, 24
# An exact sampler is used while it costs no more than this many times the chain...
PRICE_OF_EXACTNESS = 30
# ...or no more than this, a fraction of a second...
TRIFLING_WORK = 2e8
# ...and never when its set-up passes this, which is some seconds.
LARGEST_SETUP = 2e10

# The work of set-up, its bytes, the work of a draw, and how to build it. Building may fail.
Option = tuple[float, float, float, Callable[[], Sampler | None]]


def choose_sampler(matrix: Matrix, s: int, sampling: str, rng: np.random.Generator) -> Sampler:
    """The sampler for a rule. The rank must be at least ``s``, unless ``s`` is 1."""
    if s > LARGEST_BLOCK:
        raise ValueError(
            f"s={s} is above the limit of {LARGEST_BLOCK} rows for freshly drawn blocks. "
            "Use a smaller s, or solve with s=None and beta=None."
        )
    if s == 1 and (sampling in ("volume", "norm") or not matrix.frobenius):
        return AliasSampler(matrix.row_norms2)
    if sampling == "partition":
        return PartitionSampler(matrix.shape[0], s, rng)
    if sampling == "cyclic":
        return CyclicSampler(matrix.shape[0], s)
    if sampling == "norm":
        return NormSampler(matrix, s)
    return _volume_sampler(matrix, s, rng)


def _volume_sampler(matrix: Matrix, s: int, rng: np.random.Generator) -> Sampler:
    rejection = RejectionSampler(matrix, s, rng)
    if rejection.acceptance >= GOOD_ACCEPTANCE and row_length(matrix) <= SHORT_ROW:
        return rejection

    m = matrix.shape[0]
    options: list[Option] = [
        (0, 0, rejection.work, lambda: rejection),
        (
            *EnumerationSampler.predict(matrix, s),
            EnumerationSampler.draw_work(s),
            partial(EnumerationSampler.build, matrix, s),
        ),
        (
            *SpectralSampler.predict(matrix),
            SpectralSampler.draw_work(m, s),
            partial(SpectralSampler.build, matrix, s),
        ),
    ]
    if s == 2:
        options.append((*PairTables.predict(matrix), PairTables.work, partial(PairTables, matrix)))

    draws = EXPECTED_PASSES * m / s
    budget = max(TRIFLING_WORK, PRICE_OF_EXACTNESS * draws * ExchangeChain.draw_work(matrix, s))
    for setup, size, work, build in sorted(options, key=lambda o: o[0] + draws * o[2]):
        affordable = setup + draws * work <= budget and setup <= LARGEST_SETUP
        if affordable and size <= memory_limit() and (sampler := build()):
            return sampler
    return ExchangeChain(matrix, s)
