"""From a table of covariates to the columns that a sweep reads."""
