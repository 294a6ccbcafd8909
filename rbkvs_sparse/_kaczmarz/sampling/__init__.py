"""Which rows: a file for each sampler, and the choice among them."""

from .base import Sampler
from .choice import choose_sampler
from .rank import rank_at_least

__all__ = ["Sampler", "choose_sampler", "rank_at_least"]
