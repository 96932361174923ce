"""The second step: `choosing.prepare` gives a `Dataset` its `Preparation`."""
