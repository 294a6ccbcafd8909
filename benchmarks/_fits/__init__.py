"""Least-squares problems, their solutions, and the other solvers."""
