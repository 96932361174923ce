"""Priors on the kernels: locations in nested quantile cells, and variances that shrink with scale.

Results have one entry for each of the K nodes, in breadth-first order.
"""

from msm_jax._model.base_measures import cells, sample_locations, sample_variances

__all__ = ["cells", "sample_locations", "sample_variances"]
