"""A progress bar for terminals and Jupyter that any thread may advance."""

import warnings
from threading import Lock
from typing import Any, Self


class Progress:
    def __init__(self, unit: str, enabled: bool) -> None:
        self._lock, self._bar = Lock(), None
        if enabled:
            with warnings.catch_warnings():
                # Without ipywidgets tqdm warns, and then shows a text bar that serves as well.
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm

            self._bar = tqdm(total=1, unit=unit, desc="compiling", smoothing=0.1)
        self._expected = self._reserved = 0

    def expect(self, amount: int) -> None:
        """Add to the work that lies ahead."""
        with self._lock:
            self._expected += amount
            if self._bar is not None:
                self._bar.total = self._expected + self._reserved
                self._bar.refresh()

    def reserve(self, amount: int) -> None:
        """Say how much more will be expected later on."""
        self._reserved = amount

    def advance(self, amount: int) -> None:
        with self._lock:
            if self._bar is not None:
                self._bar.set_description("fitting", refresh=False)
                self._bar.update(amount)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()
