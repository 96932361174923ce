"""Priors on the kernels: locations in nested quantile cells, and variances that shrink with scale.

Results have one entry for each of the K nodes, in breadth-first order.

>>> import msm_jax as msm
>>> [ends.tolist() for ends in msm.base_measures.cells(lambda level: level, depth=1)]
[[0.0, 0.0, 0.5], [1.0, 0.5, 1.0]]
"""

from msm_jax._model.base_measures import cells, sample_locations, sample_variances

__all__ = ["cells", "sample_locations", "sample_variances"]
