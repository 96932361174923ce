"""Tree arithmetic, random numbers, special functions and small tools. None knows the model."""
