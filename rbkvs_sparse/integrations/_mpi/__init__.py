"""The accelerated mode over MPI ranks. Every rank takes every branch alike."""
