"""Figures. Importing this package imports matplotlib.

Each function takes `ax=`, returns the `Figure`, and neither shows it nor changes global settings.
"""

from rdcont.report.figures.effects import draw_distributions
from rdcont.report.figures.first_stage import draw_first_stage, draw_levels

__all__ = ["draw_distributions", "draw_first_stage", "draw_levels"]
