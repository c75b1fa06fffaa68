"""Figures. Importing this package imports matplotlib.

Each function takes `ax=`, returns the `Figure`, and neither shows it nor changes global settings.
"""
