"""The moves of `MSMGibbs`. `interweaving.py` orders them."""
