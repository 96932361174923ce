"""Time, memory and L1 of the default fit at large n on the claw, and SVI beside it."""

import numpy as np

from benchmarks.densities import CLAW, GRID, marron_wand_sample
from benchmarks.harness import isolated, peak_gigabytes, print_table, quiet_fit, timed

POINTS = np.quantile(CLAW.sample(100_000, 0), (np.arange(20) + 0.5) / 20)


def measure(size: int, method: str) -> dict:
    y = marron_wand_sample(10, size, 0)
    short = {"method": method, "num_warmup": 1, "num_samples": 8}
    compiling = timed(quiet_fit, y, **short)[0] - timed(quiet_fit, y, **short)[0]
    seconds, post = timed(quiet_fit, y, method=method)
    r_hat = f"{post.diagnostics().r_hat.max():.3f}" if method == "gibbs" else ""
    lower, upper = post.band(POINTS)
    row = size, method, seconds, compiling, peak_gigabytes(), CLAW.errors(post.pdf(GRID))[0], r_hat
    return {"row": row, "width": upper - lower}


def svi_band_ratio(size: int) -> np.ndarray:
    y = marron_wand_sample(10, size, 0)
    gibbs, svi = (np.diff(quiet_fit(y, method=m).band(POINTS), axis=0)[0] for m in ("gibbs", "svi"))
    return svi / gibbs


def main() -> None:
    cases = (100_000, "gibbs"), (100_000, "svi"), (1_000_000, "gibbs")
    results = [isolated(measure, *case, cores=2) for case in cases]
    header = "n", "Method", "Seconds", "Compiling, s", "Peak GB", "L1 x 1000", "Worst R-hat"
    print_table(header, [result["row"] for result in results])
    ratios = {500: svi_band_ratio(500), 100_000: results[1]["width"] / results[0]["width"]}
    rows = [(size, np.median(ratio), ratio.min(), ratio.max()) for size, ratio in ratios.items()]
    print_table(("n", "SVI's band over Gibbs's: median", "Least", "Greatest"), rows)


if __name__ == "__main__":
    main()
