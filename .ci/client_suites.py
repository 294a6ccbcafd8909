"""Run other libraries' own tests with this package's `lsqr` and `lsmr` in the place of SciPy's.

Further arguments go to pytest.
"""

import sys
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))

from _replacement import replaced

# Each module, with the expression that picks its tests.
SUITES = {
    "scipy.optimize.tests.test_least_squares": "",
    "scipy.optimize.tests.test_lsq_linear": "",
    "sklearn.linear_model.tests.test_ridge": "lsqr",
    "sklearn.linear_model.tests.test_base": "linear_regression",
}
# Only a test that requires SciPy's solvers to fail may stand here, with its reason.
LEFT_OUT = {
    "test_sparse_ill_conditioned": "It requires lsmr to stop unsolved at SciPy's default limit.",
}


class Exemptions:
    def pytest_collection_modifyitems(self, items):
        for item in items:
            if reason := LEFT_OUT.get(item.originalname):
                item.add_marker(pytest.mark.skip(reason=reason))


def passes(module, expression):
    options = ["-q", "-rs", "-p", "no:cacheprovider", "-k", expression, *sys.argv[1:]]
    with replaced() as calls:
        status = pytest.main([*options, "--pyargs", module], [Exemptions()])
    print(f"{module} made {calls.total()} calls to rbkvs_sparse")
    return status == pytest.ExitCode.OK and calls.total() > 0


if __name__ == "__main__":
    outcomes = [passes(*suite) for suite in SUITES.items()]
    sys.exit(not all(outcomes))
