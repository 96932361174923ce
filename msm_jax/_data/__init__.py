"""From what the user passes to what a sweep reads. All of it is NumPy in float64, outside jit."""
