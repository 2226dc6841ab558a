"""Values that come back from Dask's network or disk as they went.

Dask rebuilds an array as a view of a message or a file, at whatever address its bytes happen to
have. Compiled code takes arrays to be aligned, and PyTensor refuses those that are not.
"""

import pickle
from typing import Any

import numpy as np

_ALIGNMENT = 16


class Parcel:
    """Wraps a ``value``. Dask does not search it for futures, or rebuild its named tuples."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __sizeof__(self) -> int:
        # Dask weighs this when it decides whether to move a task or its data.
        from dask.sizeof import sizeof

        return sizeof(self.value)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        from distributed.protocol.pickle import dumps

        buffers: list[pickle.PickleBuffer] = []
        pickled = dumps(self.value, buffer_callback=buffers.append if protocol >= 5 else None)
        return _unpack, (pickled, *buffers)


def opened(value: Any) -> Any:
    """Return what a parcel holds. The results of the user's own tasks come unwrapped."""
    return value.value if isinstance(value, Parcel) else value


def _unpack(pickled: bytes, *buffers: Any) -> Parcel:
    views = (np.frombuffer(pickle.PickleBuffer(each).raw(), np.uint8) for each in buffers)
    usable = [
        x if x.flags.writeable and x.ctypes.data % _ALIGNMENT == 0 else x.copy() for x in views
    ]
    return Parcel(pickle.loads(pickled, buffers=usable))
