"""The caller's arguments, the memory limit, and optional dependencies."""
