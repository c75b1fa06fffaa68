"""Which ranks of a continuous treatment move enough to divide by."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr

from rdcont.arrays import BoolArray, FloatArray
from rdcont.designs.continuous.tuning import JOINT_TEST_SIZE, TRIM_Z
from rdcont.inference.estimates import Estimates, Marginals
from rdcont.inference.gaussian import Gaussian
from rdcont.inference.hypotheses import all_zero

#: A jump with this |z| passes the joint test on any grid, so the test need not be simulated.
SURE_Z = 5


@dataclass(frozen=True)
class TrimRule:
    """Which jumps are too small to divide by."""

    #: "joint", "pointwise", "max", "none", or the threshold itself. "joint" is "pointwise", but
    #: keeps nothing unless the jumps are jointly significant.
    rule: str | float = "joint"
    min_jump: float = 0.0
    z: float = TRIM_Z
    errors_at: str = ""  # where the standard errors come from, if not from the fit itself

    @property
    def reason(self) -> str:
        """What a trimmed rank's jump is."""
        if self.rule == "none":
            return f"at most {self.min_jump:g}" if self.min_jump else "zero"
        if not isinstance(self.rule, str):
            return f"at most {self.rule + self.min_jump:g} in size"
        errors = "times the largest standard error" if self.rule == "max" else "standard errors"
        extra = f" plus {self.min_jump:g}" if self.min_jump > 0 else ""
        return f"within {self.z:.2f} {errors}{self.errors_at}{extra} of zero"


def _any_moves(jump: Estimates, std_err: FloatArray) -> bool:
    """Test the jumps jointly. Among many ranks, one would often pass its own test by luck."""
    if isinstance(jump, Marginals) or (np.abs(jump.values) > SURE_Z * std_err).any():
        return True
    if not (std_err > 0).any():
        return False
    jumps = Gaussian.of(jump, 0).varying()
    # The p-value lies between that of the largest z alone and Bonferroni's, which mostly decide.
    least = 2 * stdtr(jumps.degrees, -np.abs(jumps.z).max())
    if least * len(jumps.values) < JOINT_TEST_SIZE or least >= JOINT_TEST_SIZE:
        return bool(least < JOINT_TEST_SIZE)
    return all_zero(jumps, "").pvalue < JOINT_TEST_SIZE


def moving_ranks(jump: Estimates, trim: TrimRule) -> BoolArray:
    """Mark the ranks whose treatment moves enough to divide by."""
    threshold: FloatArray | float
    std_err = jump.std_err()
    if trim.rule == "joint" and not _any_moves(jump, std_err):
        return np.zeros(len(std_err), dtype=bool)
    if trim.rule in ("joint", "pointwise"):
        threshold = trim.z * std_err
    elif trim.rule == "max":
        threshold = trim.z * float(np.max(std_err, where=np.isfinite(std_err), initial=0))
    else:
        threshold = 0.0 if trim.rule == "none" else float(trim.rule)
    return np.abs(jump.values) > threshold + trim.min_jump
