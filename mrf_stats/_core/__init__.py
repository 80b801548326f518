"""Errors, checks, limits, randomness and parameters: tools that know nothing of distributions."""
