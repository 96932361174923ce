"""Follow a model's indirect uses of a density: each probability that it asks of the law."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike

from msm_jax._numpyro.distributions.mixture import MultiscaleMixture
from msm_jax._numpyro.distributions.sites import DensityRecord
from msm_jax._numpyro.tracing.realisations import Realisations
from msm_jax._numpyro.tracing.wrappers import is_law_of


class Use(NamedTuple):
    """Values or spans, and their log probabilities on the density's own scale; (n,) each."""

    realised: Realisations
    log_chances: Array


class Listener:
    """A listener records the uses in one run of a model.

    It adds a nudge to each log probability. The log joint's slope in that nudge says what the
    value is worth as an observation: 1 in a likelihood, a share in a mixture, -1 in a truncation.
    """

    def __init__(self, record: DensityRecord, nudges: Array | None = None) -> None:
        self.uses: list[Use] = []
        self._record, self._nudges, self._trace = record, nudges, get_opaque_trace_state()

    @property
    def size(self) -> int:
        return sum(len(use.log_chances) for use in self.uses)

    def __call__(
        self, law: MultiscaleMixture, lower: ArrayLike, upper: ArrayLike | None, logs: Array
    ) -> Array:
        # No array may leave the body of a scan or a jit. A use that is missed only costs speed.
        if get_opaque_trace_state() != self._trace or not is_law_of(law, self._record):
            return logs

        def flat(x: ArrayLike, dtype: type = float) -> Array:
            return jnp.broadcast_to(jnp.asarray(x, dtype), logs.shape).ravel()

        group = flat(0 if law._group is None else law._group, jnp.int32)
        ends = flat(lower), None if upper is None else flat(upper)
        realised = Realisations(*ends, flat(law.loc), flat(law.scale), group)
        start = self.size
        self.uses.append(Use(realised, logs.ravel() + realised.log_unit()))
        if self._nudges is None:
            return logs
        return logs + self._nudges[start : self.size].reshape(logs.shape)
