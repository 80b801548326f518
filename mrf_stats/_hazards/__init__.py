"""Cumulative hazards of single lifetimes: closed forms, curves, and the laws of scipy."""
