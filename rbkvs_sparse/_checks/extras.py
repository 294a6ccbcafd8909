"""Importing an optional dependency."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import a module, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{module} is not installed. Install the '{extra}' extra of rbkvs_sparse: "
            f'pip install ".[{extra}]" in its source directory.',
            name=error.name,
        ) from error
