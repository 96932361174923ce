"""Prior weight by scale for several delta, and the table of alpha."""

import matplotlib.pyplot as plt
import numpy as np

import msm_jax as msm
from benchmarks.harness import FIGURES, print_table
from benchmarks.paper import PRINTED_ALPHA, SCALES


def main() -> None:
    figure, axes = plt.subplots(1, 2, figsize=(8, 3), sharey=True, layout="constrained")
    for ax, alpha in zip(axes, (1.0, 5.0), strict=True):
        for delta in (0, 0.25, 0.5, 0.9):
            # The last scale of a cut tree holds all that is left, so it is not shown.
            ax.plot(
                msm.sticks.expected_weights(alpha, delta, 13)[:-1], ".-", label=f"delta = {delta}"
            )
        ax.set(title=f"alpha = {alpha:g}", xlabel="scale")
    axes[0].set(ylabel="expected weight", ylim=(0, None))
    axes[1].legend(frameon=False)
    figure.savefig(FIGURES / "prior_weights.png", dpi=90)

    rows = []
    for delta, printed in PRINTED_ALPHA.items():
        for scale, alpha in zip(SCALES, printed, strict=True):
            infinite = f"{msm.alpha_for_scale(scale, delta):.2f}" if delta < 0.5 else "none"
            cut = np.array(
                [msm.expected_scale(alpha, delta, 6), msm.alpha_for_scale(scale, delta, 6)]
            )
            rows.append((f"{delta:g}", scale, f"{alpha:.2f}", infinite, *(f"{x:.2f}" for x in cut)))
    header = (
        "delta",
        "Expected scale",
        "Printed alpha",
        "Our alpha",
        "Scale of the printed alpha at depth 6",
    )
    print_table((*header, "alpha for depth 6"), rows)


if __name__ == "__main__":
    main()
