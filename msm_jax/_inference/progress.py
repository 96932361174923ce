"""A progress bar for terminals and Jupyter that any thread may advance."""

from threading import Lock
from typing import Any, Self

from tqdm.auto import tqdm

_FORMAT = "{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}, {remaining} left]"


class Progress:
    def __init__(self, enabled: bool) -> None:
        self._lock = Lock()
        self._bar = (
            tqdm(total=1, desc="compiling", smoothing=0.05, bar_format=_FORMAT) if enabled else None
        )
        self.expected = self._reserved = 0

    def expect(self, amount: int) -> None:
        """Add to the work that lies ahead."""
        with self._lock:
            self.expected += amount
            if self._bar is not None:
                self._bar.total = self.expected + self._reserved
                if not self._bar.n:
                    self._bar.refresh()

    def reserve(self, amount: int) -> None:
        """Return how much more will be expected later on."""
        self._reserved = amount

    def advance(self, amount: int) -> None:
        with self._lock:
            if self._bar is not None:
                if not self._bar.n:
                    # The time spent compiling says nothing of the time that is left.
                    self._bar.unpause()
                    self._bar.set_description("fitting", refresh=False)
                self._bar.update(amount)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()
