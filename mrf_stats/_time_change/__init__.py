"""Laws run on random clocks: every probability is an average over the clocks of one of the base law.

Component i has a lifetime Y_i under the *base law*, and fails when its clock T_i(t), a random increasing process, first
reaches Y_i. A *reading* is the value of a clock at some time. A clock is the sum of a deterministic *drift* and of
independent jump processes, which it may share with other clocks.
"""
