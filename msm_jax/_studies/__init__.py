"""What `fit_many` adds to the runner: reading many data sets, checkpoints, and several hosts."""
