"""Tables of several variables: reading them, whitening them, and laying them out for the sweep."""
