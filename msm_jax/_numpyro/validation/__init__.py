"""Refusals and warnings, from a model's form and from its numbers."""
