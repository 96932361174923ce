"""The results of Stefanucci and Canale (2021). Run each as `python -m benchmarks.paper.<name>`."""

from typing import Any

SCHEDULE: dict[str, Any] = {"num_chains": 1, "num_warmup": 200, "num_samples": 800}
"""The paper's: one chain of 1000 sweeps, the first 200 dropped."""

PRINTED_ALPHA: dict[float, tuple[float, ...]] = {
    0.0: (1, 3, 5),
    0.25: (0.25, 1.25, 2.25),
    0.5: (-0.45, -0.35, -0.25),
}
"""By delta, for the expected scales below."""

SCALES = (1, 3, 5)
