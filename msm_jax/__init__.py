"""Bayesian density estimation by multiscale stick-breaking mixtures."""
