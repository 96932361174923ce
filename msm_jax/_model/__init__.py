"""The prior, its coordinates and the families of kernels, as pure functions."""
