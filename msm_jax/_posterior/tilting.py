"""Multiply the draws of a mixture by the tilt of its sampling weights."""

from typing import Any

import numpy as np
from scipy.special import log_softmax

from msm_jax._data.survey import Tilt
from msm_jax._model.kernels import Kernels
from msm_jax._model.mixture import Mixture
from msm_jax._posterior.evaluate import DensityDraws


def tilted(mixtures: Mixture, tilt: Tilt, kernels: Kernels) -> Mixture:
    """Return (draws, 2 K) mixtures in proportion to f(z) t(z).

    Each kernel stays, times the floor, and its product with the tilt's bell is a second normal.
    """
    before = DensityDraws(mixtures, kernels)
    modes: Any = before.kernel_table().mode
    variances = mixtures.variances
    total = variances + tilt.sd**2
    locations = modes + (tilt.centre - modes) * variances / total
    products = Mixture(0 * modes, locations, variances * tilt.sd**2 / total)
    heights = before.log_heights() - (modes - tilt.centre) ** 2 / (2 * total)
    # A weight is a height over that of a whole kernel, which truncation raises.
    weights = (
        mixtures.log_weights + np.log(tilt.floor),
        heights - DensityDraws(products, kernels).log_heights(),
    )
    log_weights = log_softmax(np.concatenate(weights, -1), -1).astype(modes.dtype)
    joined: Any = (
        np.concatenate(pair, -1) for pair in zip(mixtures[1:], products[1:], strict=True)
    )
    return Mixture(log_weights, *joined)
