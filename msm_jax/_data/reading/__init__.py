"""The first step: `columns.read` turns what the user passes into a checked `Dataset`."""
