"""Takes away a private name of Numba's. ``pytest -p`` this module to test the fallback."""

from numba.core import caching

del caching.NullCache
