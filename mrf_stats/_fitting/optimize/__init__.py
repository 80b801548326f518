"""Finding the maximum of an objective."""
