"""Laws run on random clocks: every probability is an average over the clocks of one of the base law."""
