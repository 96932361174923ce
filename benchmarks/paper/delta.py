"""The study of delta: posterior mean scale and L1 under nine priors, on three densities."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import msm_jax as msm
from benchmarks.densities import NormalMixture, mix
from benchmarks.harness import FIGURES, print_table
from benchmarks.paper import PRINTED_ALPHA, SCALES, SCHEDULE

DENSITIES = {
    "Normal": mix((1, 0, 1)),
    "Two humps": mix((1 / 2, [-0.935, 0.935], 8**-0.5)),
    "Three humps": mix((1 / 2, 0, 32**-0.5), (1 / 4, [-1.392, 1.392], 32**-0.5)),
}
SIZES = (50, 250)
GRID = np.linspace(-4, 4, 96)


def study(truth: NormalMixture, size: int, replicates: int) -> np.ndarray:
    """Return mean scale and 1000 x L1, averaged over replicates; shape (delta, prior scale, 2)."""
    alpha = np.repeat(list(PRINTED_ALPHA.values()), replicates)
    delta = np.repeat(list(PRINTED_ALPHA), len(SCALES) * replicates)
    ys = [truth.sample(size, size, replicate) for replicate in range(replicates)] * 9

    def summary(post: msm.Posterior) -> np.ndarray:
        l1 = np.trapezoid(np.abs(post.pdf(GRID) - truth.pdf(GRID)), GRID)
        return np.array([post.mean_scale(), 1000 * l1])

    prior = msm.Prior.paper(alpha=alpha, delta=delta)
    results = msm.fit_many(ys, prior, summary=summary, progress_bar=False, **SCHEDULE)
    return results.reshape(3, 3, replicates, 2).mean(2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    replicates = parser.parse_args().replicates
    figure, axes = plt.subplots(
        2, 3, figsize=(9, 5), sharex=True, sharey=True, layout="constrained"
    )
    tables: dict[str, list[tuple]] = {"Mean scale": [], "L1 x 1000": []}
    for size, panels in zip(SIZES, axes, strict=True):
        for (name, truth), ax in zip(DENSITIES.items(), panels, strict=True):
            scales, l1 = np.moveaxis(study(truth, size, replicates), -1, 0)
            labels = [f"prior scale {scale}" for scale in SCALES]
            ax.plot(list(PRINTED_ALPHA), scales, "o-", label=labels)
            ax.set(title=f"{name}, n = {size}", xticks=list(PRINTED_ALPHA))
            for rows, values, places in zip(tables.values(), (scales, l1), (2, 0), strict=True):
                cells = [" / ".join(f"{x:.{places}f}" for x in by_scale) for by_scale in values]
                rows.append((name, size, *cells))
    axes[0, 0].legend(frameon=False)
    figure.supxlabel("delta")
    figure.supylabel("posterior mean scale")
    figure.savefig(FIGURES / "delta.png", dpi=90)
    for measure, rows in tables.items():
        print_table((measure, "n", *(f"delta = {delta:g}" for delta in PRINTED_ALPHA)), rows)


if __name__ == "__main__":
    main()
