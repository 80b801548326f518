"""Estimation, written against ``protocol.Parametrisation`` and never against a family."""
