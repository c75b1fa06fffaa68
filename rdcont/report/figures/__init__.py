"""Figures. Importing this package imports matplotlib.

Each function takes `ax=`, returns the `Figure`, and neither shows it nor changes global settings.
"""

from rdcont.report.figures.canvas import panels
from rdcont.report.figures.checks import draw_intervals, draw_pvalues, draw_sides
from rdcont.report.figures.cutoff import draw_data, draw_density
from rdcont.report.figures.effects import draw_distributions, draw_effects, draw_first_stage
from rdcont.report.figures.style import plot_text, set_title

__all__ = [
    "draw_data",
    "draw_density",
    "draw_distributions",
    "draw_effects",
    "draw_first_stage",
    "draw_intervals",
    "draw_pvalues",
    "draw_sides",
    "panels",
    "plot_text",
    "set_title",
]
