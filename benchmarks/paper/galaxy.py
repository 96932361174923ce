"""The galaxy plot, and LPML for the three methods."""

import matplotlib.pyplot as plt

import msm_jax as msm
from benchmarks.competitors import dpm, sapt
from benchmarks.harness import FIGURES, print_table, quiet_fit


def main() -> None:
    y = msm.datasets.galaxy()
    fits = {"Prior.paper(depth=8)": quiet_fit(y, msm.Prior.paper(depth=8)), "Prior()": quiet_fit(y)}
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
    for ax, (name, post) in zip(axes, fits.items(), strict=True):
        post.plot(ax=ax).set(title=name, xlabel="velocity, 1000 km/s")
    figure.savefig(FIGURES / "paper_galaxy.png", dpi=90)
    paper, default = (post.lpml() for post in fits.values())
    others = [method.fit(y, seed=0, num_samples=4000).lpml(y) for method in (dpm, sapt)]
    rows = zip(
        ("MSM", "DPM", "SAPT-like", "`Prior()`"),
        (paper, *others, default),
        (-217, -212, -215, ""),
        strict=True,
    )
    print_table(
        ("Method", "LPML", "Printed"),
        [(name, f"{ours:.1f}", printed) for name, ours, printed in rows],
    )


if __name__ == "__main__":
    main()
