"""Summaries, plots and the saved form of a fit of several variables."""
