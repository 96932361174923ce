"""All that several variables add: their tables, kernels, moves, summaries, plots and file."""
