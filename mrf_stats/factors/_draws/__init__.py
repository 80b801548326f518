"""The samplers behind the factors."""
