"""Find a trend that goes up and down faster than a covariate's usual columns can."""

import numpy as np

_HIGHEST, _MOST_TERMS = 2000, 2**24
_PRICE = 3.0
"""Of each further cosine, in squared z scores. Noise alone gives 1."""

_LEAST_EVIDENCE, _LEAST_SHARE = 25.0, 0.15
_MOST_OF_IT = 0.9
"""Of the gain. A step leaves a faint trace at every order."""


def half_cycles(places: np.ndarray, residuals: np.ndarray, followed: int) -> int:
    """Return the order of the fastest cosine that the residuals need, or 0 if they need none.

    `places` (n,) lie in [0, 1], and the first `followed` orders have been fitted already. A gain
    must be beyond doubt and also large, since many rows would show the trace of any kink.
    """
    highest = min(_HIGHEST, len(np.unique(places)), max(_MOST_TERMS // len(places), 400))
    orders = np.arange(followed + 1, highest)
    if not len(orders):
        return 0
    residuals = (residuals - residuals.mean()).astype(np.float32)
    cosines = np.cos(np.outer(np.pi * orders, places).astype(np.float32))
    squares = (cosines @ residuals) ** 2 / np.maximum(cosines**2 @ residuals**2, 1e-30)
    least = max(_LEAST_SHARE * len(places), _LEAST_EVIDENCE + 2 * np.log(_HIGHEST))
    # A run of orders may stand out together, or one alone far above them.
    evidence = np.cumsum(squares - _PRICE)
    evidence -= np.minimum.accumulate(np.minimum(evidence, 0))
    last = np.argmax(evidence) if evidence.max() > _LEAST_EVIDENCE else -1
    last = max(last, np.flatnonzero(squares > least).max(initial=-1))
    gains = np.cumsum(squares[: last + 1] - 1)
    if last < 0 or gains[-1] < least:
        return 0
    return int(orders[np.argmax(gains >= _MOST_OF_IT * gains[-1])])
