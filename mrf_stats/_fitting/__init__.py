"""Estimation: observations, likelihood, estimator, search, inference and result, in that order."""
