"""The law of the componentwise minimum of independent factors."""
