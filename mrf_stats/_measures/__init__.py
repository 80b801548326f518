"""Quantities of a joint law, each written once in general form, with closed forms as fast paths."""
