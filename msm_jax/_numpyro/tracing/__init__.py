"""Turn a model into a pure function, and find the values that it draws from each density."""
