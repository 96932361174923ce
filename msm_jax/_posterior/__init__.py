"""From draws to summaries. The public names are in `msm_jax`."""
