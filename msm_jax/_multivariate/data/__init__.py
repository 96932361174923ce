"""Read a table of several variables, whiten it, and lay it out for the sweep."""
