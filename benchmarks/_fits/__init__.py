"""The parts of least_squares.py: its problems, their solutions, and the other solvers."""
