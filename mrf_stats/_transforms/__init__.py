"""The maps from users' values to the standard scale of a law."""
