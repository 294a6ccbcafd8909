"""The rules that the paper compares with: RBK's partition, GTRK's norms, and rows in turn."""

import numpy as np

from ..._kernels.compile import Array, kernel
from ..._kernels.splitmix import uniform
from ..._linear.matrix import Matrix
from .alias import AliasTable, alias_table, draw_alias
from .base import Sampler, Stream
from .variates import new_counter


def _cut(order: Array, s: int) -> Array:
    """Consecutive blocks. A short last one repeats its last row, which leaves its span alone."""
    return np.pad(order, (0, -len(order) % s), mode="edge").reshape(-1, s)


class PartitionSampler(Sampler):
    """RBK: the rows are shuffled and cut into blocks once, and a draw is any block, uniformly."""

    name = "random partition"
    rule = "partition"

    def __init__(self, m: int, s: int, rng: np.random.Generator) -> None:
        self.s = self.work = s
        self._blocks = _cut(rng.permutation(m).astype(np.intp, copy=False), s)
        self.nbytes = self._blocks.nbytes

    def stream(self, rng: np.random.Generator) -> Stream:
        return lambda size: self._blocks.take(rng.integers(len(self._blocks), size=size), axis=0)


class CyclicSampler(Sampler):
    """Consecutive blocks in turn. Nothing is random: every stream starts at the first row."""

    name = "cyclic order"
    rule = "cyclic"

    def __init__(self, m: int, s: int) -> None:
        self.s = self.work = s
        self._blocks = _cut(np.arange(m, dtype=np.intp), s)
        self.nbytes = self._blocks.nbytes

    def stream(self, rng: np.random.Generator) -> Stream:
        done = 0

        def take(size: int) -> Array:
            nonlocal done
            done += size
            return self._blocks.take(np.arange(done - size, done) % len(self._blocks), axis=0)

        return take


class NormSampler(Sampler):
    """GTRK: each row in turn by squared norm, among those not yet in the block."""

    name = "row norms"
    rule = "norm"

    def __init__(self, matrix: Matrix, s: int) -> None:
        self.s = s
        self.work = s * (10.0 + 3 * s)
        # Drawing again on a repeat would never end if a few rows held all the weight. With the
        # s heaviest kept apart and struck off when taken, under half of the tries are repeats.
        light = matrix.row_norms2.copy()
        heavy = np.argpartition(light, -s)[-s:].copy()
        weights = light[heavy]
        light[heavy] = 0
        self._table = alias_table(light)
        self._parts = heavy, weights, float(light.sum())
        self.nbytes = sum(part.nbytes for part in (*self._table, heavy, weights))

    def stream(self, rng: np.random.Generator) -> Stream:
        counter, left = new_counter(rng), np.empty(self.s)

        def take(size: int) -> Array:
            blocks = np.empty((size, self.s), np.intp)
            _fill(self._table, *self._parts, left, counter, blocks)
            return blocks

        return take


@kernel
def _fill(
    light: AliasTable,
    heavy: Array,
    weights: Array,
    light_weight: float,
    left: Array,
    counter: Array,
    blocks: Array,
) -> None:
    s = len(heavy)
    for t in range(len(blocks)):
        for h in range(s):
            left[h] = weights[h]
        k = 0
        while k < s:
            total = light_weight
            for h in range(s):
                total += left[h]
            level, total = uniform(counter) * total, light_weight
            if level < total:
                i = draw_alias(light, counter)
            else:
                h = -1
                while total <= level and h < s - 1:
                    h += 1
                    total += left[h]
                i, left[h] = heavy[h], 0.0
            is_new = True
            for j in range(k):
                is_new &= blocks[t, j] != i
            blocks[t, k] = i
            k += is_new
