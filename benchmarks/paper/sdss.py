"""The 25 panels of galaxy colours, under the paper's settings and under the default."""

import argparse

import numpy as np

import msm_jax as msm
from benchmarks.harness import FIGURES, print_table, quiet_fit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", help="the source file; downloaded if not given")
    data, rows = msm.datasets.sdss(parser.parse_args().path), []
    for name, prior in (("paper", msm.Prior.paper(depth=4)), ("default", msm.Prior())):
        # A limit on time keeps the chains exact, as the paper's are.
        post = quiet_fit(data.color, prior, groups=data.group, max_seconds=3600)
        axes = post.plot()
        axes[0].set_xlim(0.6, 3.4)
        for ax in axes[-5:]:
            ax.set_xlabel("u - r")
        axes[0].figure.savefig(FIGURES / f"sdss_{name}.png", dpi=70)
        r_hat = post.diagnostics().r_hat
        figures = f"{np.median(r_hat):.3f}", f"{np.mean(r_hat > 1.05):.1%}", f"{r_hat.max():.3f}"
        rows.append((name, f"{post.lpml():,.0f}", *figures))
    print(f"{len(data.color):,} galaxies in {len(set(data.group))} groups")
    print_table(("Prior", "LPML", "Median R-hat", "Over 1.05", "Worst R-hat"), rows)


if __name__ == "__main__":
    main()
