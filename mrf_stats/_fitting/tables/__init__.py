"""Fits to a table with a column for each component."""
