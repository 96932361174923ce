"""The first state of a chain."""
