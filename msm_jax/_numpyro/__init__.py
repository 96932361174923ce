"""Densities inside a user's NumPyro model. The public names are in `msm_jax`."""
