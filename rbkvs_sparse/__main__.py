"""``python -m rbkvs_sparse [MATRIX] [RHS]``: solve a system, beside SciPy's solvers."""

from ._command_line import main

if __name__ == "__main__":
    raise SystemExit(main())
