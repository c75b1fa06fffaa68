"""Formulas, files and the validated sample."""
