"""A study file: a model with its parameters, data, priors and campaign."""
