"""Ctrl-C and SIGTERM, for work that has something to save or to tidy away first."""

import signal
import threading
from typing import Any, ClassVar

_DEFAULTS: dict[int, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


class Interrupts:
    """A context in which Ctrl-C and SIGTERM are noted, and raise ``KeyboardInterrupt``.

    After a SIGTERM, leaving the context ends the process as the signal would have done. Signals
    that the host program handles or ignores are left to it, and other threads see no signals.

    Attributes
    ----------
    deferred
        While this is set, the first signal is only noted, and the work asks :attr:`requested` at
        a safe point. An exception inside a compiled call can surface as another kind.
    """

    _active: ClassVar["Interrupts | None"] = None

    def __init__(self, *, sigterm: bool = True) -> None:
        self.deferred = False
        self._wanted = [signal.SIGINT, signal.SIGTERM] if sigterm else [signal.SIGINT]
        self._handled: list[signal.Signals] = []
        self._received: list[int] = []

    @property
    def requested(self) -> bool:
        """Whether a signal has asked the work to stop."""
        return bool(self._received)

    @property
    def terminated(self) -> bool:
        """Whether the process ends with the context."""
        return signal.SIGTERM in self._received

    @classmethod
    def pending(cls) -> bool:
        """Whether the work of this thread has been asked to stop."""
        return on_main_thread() and cls._active is not None and cls._active.requested

    @classmethod
    def handled(cls) -> list[signal.Signals]:
        """Return the signals that the work of this thread is ready for."""
        return cls._active._handled if on_main_thread() and cls._active else []

    def __enter__(self) -> "Interrupts":
        if on_main_thread() and Interrupts._active is None:
            Interrupts._active = self
            self._handled = [x for x in self._wanted if signal.getsignal(x) == _DEFAULTS[x]]
            for number in self._handled:
                signal.signal(number, self._receive)
        return self

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        if Interrupts._active is self:
            Interrupts._active = None
        for number in self._handled:
            signal.signal(number, _DEFAULTS[number])
        if self.terminated:
            _terminate()
        if self.requested and isinstance(error, Exception):
            raise KeyboardInterrupt from error

    def _receive(self, number: int, frame: Any) -> None:
        self._received.append(number)
        if not self.deferred or len(self._received) > 1:
            raise KeyboardInterrupt


def on_main_thread() -> bool:
    """Whether this is the one thread that receives signals."""
    return threading.current_thread() is threading.main_thread()


def _terminate() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.raise_signal(signal.SIGTERM)
    # The first process of a container is not ended by a signal that it does not handle.
    raise SystemExit(128 + signal.SIGTERM)
