"""Univariate laws: margins, order statistics and counts."""
