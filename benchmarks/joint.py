"""Densities of several variables: scores, mixing and large tables."""

import json
import runpy
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import msm_jax as msm
from benchmarks import harness, peers
from benchmarks.harness import (
    ess_and_r_hat,
    isolated,
    peak_gigabytes,
    print_table,
    run_on_cases,
    spread,
    timed,
)
from benchmarks.joint_laws import LAWS

quiet_fit = partial(harness.quiet_fit, fit=msm.fit_joint)


def scored(train: np.ndarray, test: np.ndarray) -> tuple[float, float]:
    """Return the log score, and the worst R-hat of f at 20 test rows."""
    joint = quiet_fit(train)
    return joint.logpdf(test).mean(), ess_and_r_hat(joint.pdf_draws(test[:20]))[1].max()


def _cases(folder: Path) -> dict[str, Any]:
    return runpy.run_path(str(folder / "cases.py"))


def scores(arguments: Any) -> None:
    cases = _cases(arguments.folder)["JOINT"]
    others = json.loads((arguments.folder / "peer_scores_tables.json").read_text())["joint"]
    names = arguments.cases or list(cases)
    splits = [(name, split[:2]) for name in names for split in cases[name]()]
    results, rows = np.array(spread(scored, [split for _, split in splits])), []
    gaps: dict[str, list[tuple[float, float]]] = {}
    for name in names:
        own, known = results[[case == name for case, _ in splits]], others[name]
        best, peer = max((x, peer) for peer, x in known.items() if peer != "truth")
        score = own[:, 0].mean()
        figures = f"{score:.3f}", f"{best:.3f} ({peer})", f"{score - best:+.3f}"
        rows.append((name, *figures, f"{own[:, 1].max():.3f}"))
        if (truth := known.get("truth")) is not None:
            gaps.setdefault(name.split("-")[1], []).append((truth - score, truth - known["bnpmix"]))
    print_table(("Case", "Ours", "Best peer", "Gain", "R-hat"), rows)
    means = {size: np.mean(pairs, 0) for size, pairs in gaps.items()}
    summary = [(size, ours, theirs, ours / theirs) for size, (ours, theirs) in means.items()]
    print_table(("n", "Our mean gap", "BNPmix's", "Ratio"), summary)


def gaps_on(name: str, size: int, dim: int, seed: int) -> tuple[float, float]:
    rows, logs = LAWS[name](np.random.default_rng([1, seed]), size + 1000, dim)
    train, test, truth = rows[:size], rows[size:], logs[size:].mean()
    theirs = np.log(peers.bnpmix_joint_draws(train, test, 1)[1].mean((0, 1))).mean()
    return truth - quiet_fit(train).logpdf(test).mean(), truth - theirs


def laws(arguments: Any) -> None:
    """Return mean gaps to the truth, ours and then BNPmix's, on fresh samples of random laws."""
    rows = []
    for size, dim in ((200, 2), (500, 5)):
        jobs = [(name, size, dim, seed) for name in LAWS for seed in range(arguments.replicates)]
        gaps = np.reshape(spread(gaps_on, jobs), (len(LAWS), -1, 2)).mean(1)
        rows.append((size, dim, *(f"{ours:.3f} / {theirs:.3f}" for ours, theirs in gaps)))
    print_table(("n", "d", *LAWS), rows)


def our_traces(rows: np.ndarray, points: np.ndarray) -> tuple[float, np.ndarray]:
    quiet_fit(rows, num_warmup=1, num_samples=1000 if len(rows) < 1000 else 8).pdf_draws(points)
    return timed(lambda: quiet_fit(rows).pdf_draws(points))


def mixing(arguments: Any) -> None:
    read, table = _cases(arguments.folder)["table"], []
    for name in arguments.cases or ("faithful", "gvhd"):
        rows = read(name, slice(4)).to_numpy(float)
        points = np.random.default_rng(0).permutation(rows)[:20]
        runs = {"msm_jax": isolated(our_traces, rows, points)}
        if peers.has("BNPmix"):
            runs["BNPmix"] = isolated(peers.bnpmix_joint_draws, rows, points)
        rates = []
        for program, (seconds, traces) in runs.items():
            ess, r_hat = ess_and_r_hat(traces)
            rates.append(ess.min() / seconds)
            within = (
                np.min(sum(ess_and_r_hat(np.stack(np.split(chain, 2)))[0] for chain in traces))
                / seconds
            )
            figures = rates[-1], f"{r_hat.max():.3f}", rates[0] / rates[-1], within
            table.append((name, len(rows), program, seconds, *figures))
    header = "Least ESS/s", "R-hat", "Ours over it", "ESS/s of the chains taken singly"
    print_table(("Data", "n", "Program", "Seconds", *header), table)


def whole_fit(size: int, dim: int) -> tuple[Any, ...]:
    rows, logs = LAWS["unlike"](np.random.default_rng(0), size + 1000, dim)
    seconds, joint = timed(quiet_fit, rows[:size])
    gap, r_hat = (logs[size:] - joint.logpdf(rows[size:])).mean(), joint.diagnostics().r_hat.max()
    return size, dim, seconds, peak_gigabytes(), gap, f"{r_hat:.3f}"


def large(arguments: Any) -> None:
    shapes = (2000, 4), (50_000, 4), (100_000, 5), (2000, 20)
    rows = [isolated(whole_fit, *shape, cores=2) for shape in shapes]
    print_table(("n", "d", "Seconds", "Peak GB", "Gap to the truth", "R-hat"), rows)


if __name__ == "__main__":
    run_on_cases(__doc__, scores, laws, mixing, large)
