"""Compiling, caching and loading the C kernels."""
