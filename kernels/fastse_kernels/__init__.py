"""Numba kernels of fastse: flat arrays in, flat arrays out. Not a public interface."""
