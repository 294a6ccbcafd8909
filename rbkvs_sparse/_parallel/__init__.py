"""Several workers: each takes its own rows, and the accelerated iteration adds their corrections.

Threads and MPI ranks differ only in their `Team`.
"""
