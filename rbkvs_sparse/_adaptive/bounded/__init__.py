"""Least squares within bounds: an active-set method whose subproblems go to the core."""
