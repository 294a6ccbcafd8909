"""The LSQR and LSMR recurrences, and their preconditioners."""
