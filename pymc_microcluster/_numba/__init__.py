"""Compiling with Numba: the only code that touches its private parts.

Start with ``_jit``, which has the decorators ``kernel`` and ``hot``.
"""
