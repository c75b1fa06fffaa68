"""Simulated examples whose true effects are known."""

from rdcont.datasets.simulation import DESIGNS, banks, simulate, true_effects

__all__ = ["DESIGNS", "banks", "simulate", "true_effects"]
