"""The bridge to NumPyro models. The public names are in `msm_jax`."""
