"""The progress bar of ``show=True``, for a terminal or a notebook."""

import time
import warnings
from typing import Any

from .._checks.extras import require

# Seconds between reports. Their spacing changes no result, so here the clock may decide.
INTERVAL = 0.05


class Progress:
    """Counts passes and shows the residual. `stride` is the passes to do before the next report."""

    def __init__(self, show: bool) -> None:
        self.stride = 1
        self._bar: Any = None
        self._reported = time.perf_counter()
        if show:
            with warnings.catch_warnings():
                # A notebook without widgets gets a text bar, which needs no warning.
                warnings.filterwarnings("ignore", "IProgress not found")
                self._bar = require("tqdm.auto", "progress").tqdm(desc="rbkvs", unit=" passes")

    def report(self, passes: int, residual: float) -> None:
        self._bar.set_postfix_str(f"residual {residual:.2e}", refresh=False)
        self._bar.update(passes - self._bar.n)
        now = time.perf_counter()
        self.stride = 2 * self.stride if now - self._reported < INTERVAL else -(-self.stride // 2)
        self._reported = now

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
