"""Mean log density of held-out values on real data sets.

Each data set is a CSV file whose first column is the variable. At most 4000 shuffled values are
split in two, and each half is scored under the fit of the other. Scored values are spread over
their rounding cells, so that a spike on a rounded value earns nothing.
"""

import argparse
import json
from pathlib import Path

import numpy as np

from benchmarks import peers
from benchmarks.harness import print_table, quiet_fit, spread

ROUNDING_UNITS = {
    "acidity": 0, "enzyme": 0.001, "stamps": 0.001, "faithful": 1 / 60, "suicide": 1, "danish": 0,
    "sp500": 0, "diamonds": 0.01, "dimuon_jpsi": 0, "dimuon_z": 0, "midwest": 0, "cpp": 1 / 7,
}  # fmt: skip


def score(path: Path, half: int, peer: bool) -> tuple[float, float]:
    """Return the score on one half, and the resolution that we inferred."""
    rng = np.random.default_rng(0)
    y = rng.permutation(np.loadtxt(path, delimiter=",", skiprows=1, usecols=0))[:4000]
    spread_out = y + ROUNDING_UNITS[path.stem] * rng.uniform(-0.5, 0.5, len(y))
    train, test = y[half::2], spread_out[1 - half :: 2]
    if peer:
        return np.log(np.maximum(peers.bnpmix(train, test), 1e-30)).mean(), 0
    post = quiet_fit(train)
    return post.logpdf(test).mean(), post.resolution


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", type=Path, help=f"holds some of {', '.join(ROUNDING_UNITS)} as .csv"
    )
    parser.add_argument(
        "--scores", type=Path, help="JSON of peers' scores: held_out_log_score[name][peer]"
    )
    arguments = parser.parse_args()
    paths = [path for name in ROUNDING_UNITS if (path := arguments.folder / f"{name}.csv").exists()]

    def run(peer: bool) -> np.ndarray:
        jobs = [(path, half, peer) for path in paths for half in (0, 1)]
        return np.reshape(spread(score, jobs), (-1, 2, 2)).mean(1)

    if arguments.scores:
        saved = json.loads(arguments.scores.read_text())["held_out_log_score"]
        others = [
            {k: v for k, v in saved[path.stem].items() if not k.endswith("_prior")}
            for path in paths
        ]
    else:
        others = [{"bnpmix": value} for value, _ in run(peer=True)]
    rows, gains = [], []
    for path, (ours, unit), theirs in zip(paths, run(peer=False), others, strict=True):
        best = max(theirs, key=theirs.__getitem__)
        gains.append(ours - theirs[best])
        rows.append(
            (
                path.stem,
                f"{unit:.3g}",
                f"{ours:.3f}",
                f"{theirs[best]:.3f} ({best})",
                f"{gains[-1]:+.3f}",
            )
        )
    print_table(("Data", "Inferred resolution", "Ours", "Best peer", "Gain"), rows)
    print(
        f"Mean gain {np.mean(gains):+.4f}, median {np.median(gains):+.4f}, least {min(gains):+.4f}"
    )


if __name__ == "__main__":
    main()
