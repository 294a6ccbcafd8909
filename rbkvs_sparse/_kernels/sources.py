"""What a kernel is made from: its module, and every module of this package that it imports.

Numba inlines code and freezes constants from all of them, so a cached kernel is good only while
none has changed. Following the imports lets an edit renew only the kernels that depend on it.
"""

import hashlib
import pkgutil
import re
import sys
from functools import cache
from importlib.util import resolve_name
from typing import NamedTuple

PACKAGE = __name__.partition(".")[0]

_IMPORT = re.compile(rb"^from (\.[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


class _Source(NamedTuple):
    text: bytes
    is_package: bool


def digest(*parts: object) -> str:
    """A short name for values whose `repr` is the same in every process."""
    return hashlib.blake2b(repr(parts).encode(), digest_size=8).hexdigest()


def source_digest(module: str) -> str | None:
    """A name for the text that a module depends on, or None if it has no source to read."""
    return digest(*map(_text_digest, _dependencies(module))) if _read(module) else None


@cache
def constants_digest(module: str) -> str:
    """A name for the numeric constants that a module depends on, as they stand at its import.

    The text does not fix them all: the width of a strip, for one, follows the processor.
    """
    loaded = (vars(sys.modules[each]) for each in _dependencies(module) if each in sys.modules)
    pairs = (pair for names in loaded for pair in names.items() if pair[0].isupper())
    return digest([(name, value) for name, value in pairs if isinstance(value, int | float)])


@cache
def _dependencies(module: str) -> list[str]:
    modules = [module]
    for each in modules:
        modules += [imported for imported in _imports(each) if imported not in modules]
    return modules


@cache
def _imports(module: str) -> list[str]:
    if (source := _read(module)) is None:
        return []
    anchor, found = module if source.is_package else module.rpartition(".")[0], []
    for relative, names in _IMPORT.findall(source.text):
        found.append(base := resolve_name(relative.decode(), anchor))
        if (imported := _read(base)) and imported.is_package:
            found += [f"{base}.{name}" for name in re.findall(r"\w+", names.decode())]
    return [each for each in dict.fromkeys(found) if _read(each)]


@cache
def _text_digest(module: str) -> bytes | None:
    source = _read(module)
    return hashlib.sha256(source.text).digest() if source else None


@cache
def _read(module: str) -> _Source | None:
    """Read through the package's loader, which also reaches into a zip archive."""
    top, *parts = module.split(".")
    if top != PACKAGE:
        return None
    for path, is_package in (
        ("/".join([*parts, "__init__.py"]), True),
        ("/".join(parts) + ".py", False),
    ):
        try:
            text = pkgutil.get_data(PACKAGE, path)
        except OSError:
            continue
        return None if text is None else _Source(text, is_package)
    return None
