"""What the posteriors of one variable and of several have in common."""

import os
from typing import Generic, TypeVar

import numpy as np

from msm_jax._files import saving
from msm_jax._model.priors import Prior
from msm_jax._multivariate.posterior.record import JointFit
from msm_jax._posterior import facts, summaries
from msm_jax._posterior.diagnostics import Diagnostics
from msm_jax._posterior.fit import Fit

Kind = TypeVar("Kind", Fit, JointFit)


class Result(Generic[Kind]):
    def __init__(self, fit: Kind, known: Diagnostics | None = None) -> None:
        self._fit: Kind = fit
        self._known_diagnostics = known

    @property
    def prior(self) -> Prior:
        """The prior, with the depth that was used."""
        return self._fit.prior

    @property
    def hyperparameters(self) -> dict[str, np.ndarray]:
        """Draws of the learned scalar hyperparameters, each of shape (chains, draws)."""
        return summaries.hyperparameters(self._fit)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one `.npz` file, atomically, for `msm.load` to read.

        Examples:
            >>> import msm_jax as msm
            >>> msm.fit(msm.datasets.galaxy(), progress_bar=False).save("galaxies.npz")
        """
        saving.write(path, self._fit)

    def __repr__(self) -> str:
        return facts.as_text(type(self).__name__, self._fit, self._known_diagnostics)

    def _repr_html_(self) -> str:
        return facts.as_html(type(self).__name__, self._fit, self._known_diagnostics)
