"""The classes that users hold. Each is a thin face on the functions of `_posterior`."""
