"""Simulated examples whose true effects are known."""

from rdcont.datasets.bank_sample import banks
from rdcont.datasets.simulation import DESIGNS, simulate, true_effects

__all__ = ["DESIGNS", "banks", "simulate", "true_effects"]
