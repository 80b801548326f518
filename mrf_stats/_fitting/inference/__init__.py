"""From a problem to its estimates, their uncertainty and their report, for every kind of fit."""
