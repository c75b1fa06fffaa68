"""Kernels, local fits and quantile regression. Nothing here knows of a cutoff."""
