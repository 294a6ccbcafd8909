"""Put this package's `lsqr` and `lsmr` wherever a library has bound SciPy's."""

import sys
from collections import Counter
from contextlib import contextmanager
from functools import wraps

import scipy.sparse.linalg

import rbkvs_sparse


@contextmanager
def replaced():
    """Yields the number of calls so far, by solver. Modules imported meanwhile get ours too."""
    calls = Counter()

    def counting(name):
        @wraps(solver := getattr(rbkvs_sparse, name))
        def solve(*arguments, **options):
            calls[name] += 1
            return solver(*arguments, **options)

        return solve

    pairs = [(getattr(scipy.sparse.linalg, name), counting(name)) for name in ("lsqr", "lsmr")]
    _rebind({id(theirs): ours for theirs, ours in pairs})
    try:
        yield calls
    finally:
        _rebind({id(ours): theirs for theirs, ours in pairs})


def _rebind(successors):
    for module in list(sys.modules.values()):
        names = getattr(module, "__dict__", {})
        for name in [name for name, value in list(names.items()) if id(value) in successors]:
            setattr(module, name, successors[id(names[name])])
