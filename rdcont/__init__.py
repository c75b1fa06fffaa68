"""Regression discontinuity designs in which a mean is not enough."""
