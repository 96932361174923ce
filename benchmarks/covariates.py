"""Densities given covariates: scores, calibration, mixing and large tables."""

import json
import runpy
from typing import Any

import numpy as np
from scipy import stats

from benchmarks import peers
from benchmarks.conditional_laws import LAWS, wavy_law, wavy_table
from benchmarks.harness import (
    ess_and_r_hat,
    isolated,
    peak_gigabytes,
    print_table,
    quiet_fit,
    run_on_cases,
    spread,
    timed,
)


def scored(train: np.ndarray, test: np.ndarray, short: bool) -> tuple[float, float, float, float]:
    """Return the log score, the share inside 90%, a p-value for its drift, and an R-hat."""
    post = quiet_fit(train[:, 0], covariates=train[:, 1:], num_samples=1000 if short else None)
    y, x = test[:, 0], test[:, 1:]
    inside = np.abs(post.cdf(y, covariates=x) - 0.5) < 0.45
    thirds = np.array_split(inside[np.argsort(x[:, 0], kind="stable")], 3)
    drift = stats.chi2_contingency([(part.sum(), (~part).sum()) for part in thirds]).pvalue
    r_hat = ess_and_r_hat(post.pdf_draws(y[:20], covariates=x[:20]))[1].max()
    return post.logpdf(y, covariates=x).mean(), inside.mean(), drift, r_hat


def scores(arguments: Any) -> None:
    cases = runpy.run_path(str(arguments.folder / "cases.py"))["CONDITIONAL"]
    others = json.loads((arguments.folder / "peer_scores_tables.json").read_text())["conditional"]
    splits = [(name, split[:2]) for name in arguments.cases or cases for split in cases[name]()]
    results, rows = (
        np.array([scored(split[0], split[1], arguments.short) for _, split in splits]),
        [],
    )
    for name in arguments.cases or cases:
        own = results[[case == name for case, _ in splits]]
        best, peer = max((x, peer) for peer, x in others[name].items() if peer != "truth")
        score, inside = own.mean(0)[:2]
        figures = f"{score:.3f}", f"{best:.3f} ({peer})", f"{score - best:+.3f}", f"{inside:.1%}"
        rows.append((name, *figures, own[:, 2].min(), f"{own[:, 3].max():.3f}"))
    print_table(("Case", "Ours", "Best peer", "Gain", "Inside 90%", "Drift, p", "R-hat"), rows)
    gain = np.mean([float(row[3]) for row in rows])
    print(f"Mean gain {gain:+.3f}, inside {results[:, 1].mean():.1%}")


def covered(name: str, seed: int) -> float:
    """Return the share of 60 points on three quantile curves that their 95% bands hold."""
    law, rng, levels = LAWS[name], np.random.default_rng([1, seed]), np.array([0.1, 0.5, 0.9])
    train, x = law.sample(rng, 500), law.sample(rng, 20)[:, 1:]
    post = quiet_fit(train[:, 0], covariates=train[:, 1:], num_samples=250, thinning=4, seed=seed)
    draws = post.quantile_draws(levels[:, None], covariates=x)
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    truth = np.array([law.quantile(level, x) for level in levels])
    return float(np.mean((lower <= truth) & (truth <= upper)))


def bands(arguments: Any) -> None:
    names = arguments.cases or list(LAWS)
    jobs = [(name, seed) for name in names for seed in range(arguments.replicates)]
    shares = np.reshape(spread(covered, jobs), (len(names), -1)).mean(1)
    print_table((*names, "All"), [[f"{x:.1%}" for x in (*shares, shares.mean())]])


def our_traces(rows: np.ndarray) -> tuple[float, np.ndarray]:
    def traces(**options: int) -> np.ndarray:
        post = quiet_fit(rows[20:, 0], covariates=rows[20:, 1:], **options)
        return post.pdf_draws(rows[:20, 0], covariates=rows[:20, 1:])

    traces(num_warmup=1, num_samples=1000)
    return timed(traces)


def mixing(arguments: Any) -> None:
    rng, table = np.random.default_rng(2), []
    cases = {name: LAWS[name].sample(rng, 520) for name in arguments.cases or ("switch", "bump")}
    if arguments.folder:
        births = np.loadtxt(arguments.folder / "cpp.csv", delimiter=",", skiprows=1, usecols=(0, 3))
        cases["cpp"] = np.vstack([rng.permutation(births)[:20], births])
    for name, rows in cases.items():
        runs = {"msm_jax": isolated(our_traces, rows)}
        if peers.has("LSBP"):
            runs["LSBP"] = isolated(peers.lsbp_draws, rows[20:], rows[:20])
        rates = []
        for program, (seconds, traces) in runs.items():
            ess, r_hat = ess_and_r_hat(traces)
            rates.append(ess.min() / seconds)
            size = len(rows) - 20
            table.append(
                (
                    name,
                    size,
                    program,
                    seconds,
                    rates[-1],
                    f"{r_hat.max():.3f}",
                    rates[0] / rates[-1],
                )
            )
    print_table(("Data", "n", "Program", "Seconds", "Least ESS/s", "R-hat", "Ours over it"), table)


def whole_fit(size: int, options: dict[str, int]) -> tuple[Any, ...]:
    """Fit a wavy trend with skewed errors, and judge the density at new rows by the truth."""
    (x, y), (new_x, new_y) = wavy_table(size), wavy_table(2000, seed=1)
    seconds, post = timed(quiet_fit, y, covariates=x, **options)
    peak, truth = peak_gigabytes(), wavy_law(new_x).logpdf(new_y)
    gap = np.mean(truth - post.logpdf(new_y, covariates=new_x))
    low, high = np.log(post.band(new_y, covariates=new_x))
    cover, found = np.mean((low < truth) & (truth < high)), post.diagnostics()
    figures = f"{found.r_hat.max():.3f}", round(found.ess.min()), gap, f"{cover:.1%}"
    return size, post._fit.origin.runs, seconds, peak, *figures


def large(arguments: Any) -> None:
    options = {"num_samples": 1000} if arguments.short else {}
    sizes = map(int, arguments.cases or (10_000, 100_000))
    header = "Rows", "Runs pooled", "Seconds", "Peak GB", "R-hat", "Least ESS", "Gap", "Bands cover"
    print_table(header, (isolated(whole_fit, n, options, cores=2) for n in sizes))


if __name__ == "__main__":
    run_on_cases(__doc__, scores, bands, mixing, large)
