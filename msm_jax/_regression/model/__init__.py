"""How covariates change a mixture, and the prior of those effects."""
