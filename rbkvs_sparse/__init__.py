"""Sparse linear and least-squares systems by block Kaczmarz with volume sampling and momentum."""

__version__ = "0.1.0"
