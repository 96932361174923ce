"""The record of a fit, and the summaries, diagnostics, plots and files that are functions of it."""
