"""Summaries of a density of several variables."""
