"""The moves of the effects. `sweep.py` orders them."""
