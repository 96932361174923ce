"""The third step: `rows.of` gives what the likelihood sees, and `padding` lays it out."""
