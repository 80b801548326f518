"""Joint laws on a standard scale z: no names, seeds, units or argument checking."""
