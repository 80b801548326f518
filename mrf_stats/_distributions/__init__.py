"""What every distribution has: shapes, seeds, labels and edge values, and the laws derived from one."""
