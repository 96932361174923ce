"""L1 and KL of `msm.fit(y)` on the Marron-Wand densities, and the coverage of its bands."""

import argparse
import json
from pathlib import Path

import numpy as np
from scipy.stats import gmean

from benchmarks import peers
from benchmarks.densities import GRID, MARRON_WAND, marron_wand_sample
from benchmarks.harness import print_table, quiet_fit, spread

REPLICATES = {100: 20, 500: 20, 5000: 2}
SMOOTH = (1, 2, 6, 7, 8, 9)
PEERS = {
    "bnpmix": peers.bnpmix,
    "logspline": peers.logspline,
    "kde1d": peers.kde1d,
    "scikit_learn": peers.scikit_learn,
    "kde_scott": peers.kde,
}
R_PACKAGES = {"bnpmix": "BNPmix", "logspline": "logspline"}
PLOTTED = {"bnpmix": "BNPmix", "mclust": "mclust", "logspline": "logspline", "kde1d": "Kde1d"}


def score(method: str, number: int, size: int, replicate: int) -> list[float]:
    """Return L1 and KL; for our fit also R-hat, and coverage at 50 quantiles of the truth."""
    truth, y = MARRON_WAND[number], marron_wand_sample(number, size, replicate)
    if method != "msm_jax":
        return list(truth.errors(PEERS[method](y, GRID)))
    post = quiet_fit(y, seed=replicate)
    x = np.quantile(truth.sample(100_000, 0), (np.arange(50) + 0.5) / 50)
    lower, upper = post.band(x)
    covered = np.mean((lower <= truth.pdf(x)) & (truth.pdf(x) <= upper))
    return [*truth.errors(post.pdf(GRID)), post.diagnostics().r_hat.max(), float(covered)]


def scores_of(method: str, size: int, count: int) -> np.ndarray:
    """Shape (densities, replicates, scores)."""
    jobs = [(method, number, size, r) for number in MARRON_WAND for r in range(count)]
    return np.reshape(spread(score, jobs), (len(MARRON_WAND), count, -1))


def plot(errors: dict[int, dict[str, np.ndarray]], path: Path) -> None:
    """Draw our L1 over each peer's, by density and size."""
    import matplotlib.pyplot as plt

    size = 8, 0.6 + 2 * len(errors)
    figure, axes = plt.subplots(
        len(errors), sharex=True, squeeze=False, figsize=size, layout="constrained"
    )
    for ax, (n, means) in zip(axes[:, 0], errors.items(), strict=True):
        for (peer, label), marker in zip(PLOTTED.items(), "os^x", strict=True):
            if peer in means:
                ratios = (means["msm_jax"] / means[peer])[:, 0]
                ax.plot(list(MARRON_WAND), ratios, marker, label=label, alpha=0.8)
        top = max(1.5, ax.dataLim.ymax + 0.03)
        ax.axhspan(1, top, color="0.9", zorder=0)
        ax.set(ylim=(0, top), ylabel="our L1 over the peer's", xticks=list(MARRON_WAND))
        ax.set_title(f"n = {n:,}; we lose in the grey", loc="left", fontsize="medium")
    ax.set_xlabel("Marron-Wand density")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=len(PLOTTED))
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sizes", type=int, nargs="+", choices=REPLICATES, default=list(REPLICATES)
    )
    parser.add_argument(
        "--peers", nargs="*", choices=PEERS, default=list(PEERS), help="peers to run"
    )
    parser.add_argument(
        "--scores", type=Path, help="JSON of peers' scores: marron_wand[n][peer][density]{l1, kl}"
    )
    parser.add_argument("--replicates", type=int, default=20, help="at most this many")
    parser.add_argument("--plot", type=Path, help="where to save a picture")
    arguments, errors = parser.parse_args(), {}
    saved = json.loads(arguments.scores.read_text())["marron_wand"] if arguments.scores else {}
    for size in arguments.sizes:
        count = min(REPLICATES[size], arguments.replicates)
        ours = scores_of("msm_jax", size, count)
        errors[size] = means = {"msm_jax": ours[..., :2].mean(1)}
        for peer, table in saved.get(str(size), {}).items():
            if not peer.endswith("_prior"):
                entries = (table[str(number)] for number in MARRON_WAND)
                means[peer] = np.array(
                    [[np.mean(e[key][:count]) for key in ("l1", "kl")] for e in entries]
                )
        for peer in arguments.peers:
            if peer not in means and (peer not in R_PACKAGES or peers.has(R_PACKAGES[peer])):
                means[peer] = scores_of(peer, size, count).mean(1)
        print(f"n = {size}: geometric means over the densities, x 1000, and ours over each\n")
        rows = [
            (name, *gmean(mean), *gmean(means["msm_jax"] / mean)) for name, mean in means.items()
        ]
        print_table(("Method", "L1", "KL", "L1 ratio", "KL ratio"), rows)
        if "bnpmix" in means:
            ratios = (means["msm_jax"] / means["bnpmix"])[:, 0]
            print_table(
                ("Density", *map(str, MARRON_WAND)),
                [("L1 over BNPmix's", *(f"{r:.2f}" for r in ratios))],
            )
        coverage = ours[..., 3].mean(1)
        print(f"Coverage on the smooth densities: {coverage[np.array(SMOOTH) - 1].mean():.1%}")
        print("By density:", *(f"{value:.0%}" for value in coverage))
        print(f"Fits with an R-hat over 1.02: {np.mean(ours[..., 2] > 1.02):.1%}\n", flush=True)
    if arguments.plot:
        plot(errors, arguments.plot)


if __name__ == "__main__":
    main()
