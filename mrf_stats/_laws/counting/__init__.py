"""Counts of failures and sums of losses from positive terms only, given the structure of the factors."""
