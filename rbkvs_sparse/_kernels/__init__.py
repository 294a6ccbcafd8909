"""How kernels are compiled, and the pieces from which they are written."""
