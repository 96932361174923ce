"""Multivariate normal kernels and their prior."""
