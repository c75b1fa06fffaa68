"""Local randomization: a window so narrow that the sides are as good as randomly assigned."""
