"""The moves of multivariate kernels. `sweep.py` orders them."""
