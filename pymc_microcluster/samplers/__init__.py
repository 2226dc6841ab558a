"""Numba algorithms: arrays in, arrays out."""
