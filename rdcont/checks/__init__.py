"""Checks of a design's validity."""
