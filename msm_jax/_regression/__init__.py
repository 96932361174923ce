"""All that covariates add: their tables, curves, moves, summaries, plots and part of a file."""
