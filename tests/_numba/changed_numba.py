"""Takes away a private name of Numba's. ``pytest -p`` this module to test the fallback."""

# Numba itself goes on working, since its modules have taken the name by then.
from numba.core import caching, ccallback  # noqa: F401

del caching.NullCache
