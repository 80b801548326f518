"""Lévy measures, the laws of their increments, and the subordinators users build from them."""
