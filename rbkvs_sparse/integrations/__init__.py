"""Adapters for PyLops, PyAMG and MPI. Each imports its library, and nothing else needs one."""
