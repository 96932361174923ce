import jax
import numpy as np
from scipy.linalg import block_diag

from msm_jax._numerics.arrowhead import ArrowheadRoot


def test_it_whitens_the_dense_precision():
    rng = np.random.default_rng(0)
    own, shared = rng.normal(size=(3, 4, 9)).astype("f"), rng.normal(size=(3, 8, 9)).astype("f")
    scores = np.vstack([block_diag(*own), np.hstack(shared)])
    root = jax.vmap(ArrowheadRoot.of_scores(own, shared))(np.eye(20, dtype="f").reshape(20, 5, 4))
    root = np.reshape(root, (20, 20))
    np.testing.assert_allclose(
        root @ (np.eye(20) + scores @ scores.T) @ root.T, np.eye(20), atol=1e-4
    )
