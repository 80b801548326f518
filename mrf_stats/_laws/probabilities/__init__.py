"""Probabilities of boxes and of counts of failures, for any law."""
