"""Run all of scikit-learn's estimator checks on short fits, which takes some ten minutes."""

import warnings
from collections import Counter
from typing import Any

from sklearn.utils.estimator_checks import check_estimator

from msm_jax import ConvergenceWarning
from msm_jax.estimators import MSMDensity, MSMRegressor

_LENGTH: dict[str, Any] = {"num_chains": 1, "num_warmup": 100, "num_samples": 10}
BRIEF = [kind(random_state=0, **_LENGTH) for kind in (MSMDensity, MSMRegressor)]


def main() -> None:
    warnings.simplefilter("ignore", ConvergenceWarning)
    for estimator in BRIEF:
        print(estimator, dict(Counter(check["status"] for check in check_estimator(estimator))))


if __name__ == "__main__":
    main()
