"""Fit Roeder's galaxy velocities, print a summary and save a plot."""

from pathlib import Path

import msm_jax as msm

post = msm.fit(msm.datasets.galaxy())
print(post)
print(f"LPML {post.lpml():.1f}, WAIC {post.waic():.1f}")
print("Quartiles, in 1000 km/s:", post.quantile([0.25, 0.5, 0.75]).round(2))

ax = post.plot()
ax.set_xlabel("velocity, 1000 km/s")
target = Path("build/galaxy.png")
target.parent.mkdir(exist_ok=True)
ax.figure.savefig(target, dpi=110)
print(f"Saved {target}")
