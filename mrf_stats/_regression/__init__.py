"""Proportional hazards for clustered lifetimes, on the same likelihood and search as every other fit."""
