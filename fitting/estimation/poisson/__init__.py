"""The default estimator: mean demand by quasi-likelihood, with controls."""
