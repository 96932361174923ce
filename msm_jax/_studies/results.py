"""Collect a study's results as they come."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from msm_jax._files.checkpoint import Checkpoint, Saved
from msm_jax._inference import planning
from msm_jax._numerics.devices import on_the_cpu
from msm_jax._posterior.diagnostics import R_HAT_LIMIT
from msm_jax._results.posterior import Posterior


class Collector:
    """The results so far by index, and the data sets whose chains disagree."""

    def __init__(self, summary: Callable[[Posterior], Any] | None, plan: planning.Plan) -> None:
        self._summary, self._plan = summary, plan
        self.results: dict[int, Any] = {}
        self.unmixed: set[int] = set()
        self._saved: dict[int, Saved] = {}
        self._like: Any = None

    def add(self, index: int, post: Posterior) -> None:
        if self._plan.is_checked:
            found = post.diagnostics()
            if not found.r_hat.max() <= R_HAT_LIMIT or found.ess.min() < self._plan.min_ess:
                self.unmixed.add(index)
        self.results[index] = post if self._summary is None else self._checked(post, index)

    def restore(self, folder: Checkpoint, indices: list[int]) -> None:
        """Take what the folder holds. Summaries get their structure from one that is made anew."""
        if self._summary is None:
            for index in indices:
                if (fit := folder.fit(index)) is not None:
                    self.add(index, Posterior(fit))
            return
        self._saved = {index: x for index in indices if (x := folder.summary(index)) is not None}
        self.unmixed |= {index for index, saved in self._saved.items() if saved.unmixed}
        if self._saved and self._saved.keys() == set(indices):
            if (witness := next(folder.fits(), None)) is None:
                del self._saved[indices[0]]
            else:
                self._like = self._checked(Posterior(witness[1]), witness[0])

    def holds(self, index: int) -> bool:
        return index in self.results or index in self._saved

    def in_order(self, indices: list[int]) -> list[Any]:
        if self._saved:
            structure = jax.tree.structure(next(iter(self.results.values()), self._like))
            self.results |= {
                i: jax.tree.unflatten(structure, x.leaves) for i, x in self._saved.items()
            }
        return [self.results[index] for index in indices]

    def _checked(self, post: Posterior, index: int) -> Any:
        """Make one summary, checked at once so that a study does not fail at its end."""
        assert self._summary is not None
        try:
            # An accelerator is busy with the next data sets.
            with on_the_cpu():
                result = jax.tree.map(np.array, self._summary(post))
        except Exception as error:
            error.add_note(f"It was raised by summary, on data set {index}.")
            raise
        if (shapes := _shapes(result)) != (
            earlier := _shapes(next(iter(self.results.values()), result))
        ):
            raise ValueError(
                f"summary must return the same shapes for every data set, but gave {shapes} for "
                f"data set {index} after {earlier}."
            )
        return result


def _shapes(tree: Any) -> Any:
    """Return an array's shape, or the shape at each path of a pytree."""
    shapes = {
        jax.tree_util.keystr(path): np.shape(x) for path, x in jax.tree.leaves_with_path(tree)
    }
    return shapes.get("", shapes)
