"""The two classes that PyAMG smoothers pickled in format 1 name, so that those still open.

A smoother is built again from its matrix and seed, so what they held is read and dropped.
"""

import sys


class Sweep:
    """Stands for ``_projections.sweep.Sweep``."""


class Blocks:
    """Stands for the named tuple ``_projections.blocks.Blocks``."""

    def __new__(cls, *fields: object) -> "Blocks":
        return super().__new__(cls)


sys.modules[f"{__name__}.sweep"] = sys.modules[f"{__name__}.blocks"] = sys.modules[__name__]
