"""Summaries, plots and the saved form of a fit with covariates."""
