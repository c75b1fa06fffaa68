"""Code the factors whose fixed effects are absorbed, without ever building their indicators."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rdcont.arrays import IntArray, renumber
from rdcont.data.covariates import Interaction, term_name
from rdcont.errors import DataError
from rdcont.wording import plural

#: A categorical covariate with more levels than this is absorbed. Months, industries and regions
#: stay indicators, as in other programs; states and districts do not.
MAX_INDICATOR_LEVELS = 20
#: Levels a row from which a covariate is taken for an identifier. A panel of two periods has half.
_IDENTIFIER_SHARE = 0.8


def code_factors(
    absorb: Sequence[Interaction], covariates: Sequence[Interaction], rows: IntArray
) -> tuple[dict[str, IntArray], list[Interaction], list[str]]:
    """Return each factor's codes on `rows`, the covariates that the factors replace, and notes."""
    factors = {term_name(term): _codes(term, rows) for term in absorb}
    for name, codes in factors.items():
        if codes.max() + 1 == len(rows):
            raise DataError(
                f"'{name}' has a level for each of the {plural(len(rows), 'row')}, so its fixed "
                "effects would absorb everything. Absorb a coarser factor."
            )
    categorical = [term for term in covariates if all(part[0].levels for part in term)]
    absorbed, notes = list(absorb), []
    # Interactions go first, since their fixed effects include those of their parts.
    for term in sorted(categorical, key=len, reverse=True):
        if _is_within(term, absorbed):
            continue
        name, codes = term_name(term), _codes(term, rows)
        levels = int(codes.max()) + 1
        if levels <= MAX_INDICATOR_LEVELS:
            continue
        if levels >= _IDENTIFIER_SHARE * len(rows):
            raise DataError(
                f"The covariate '{name}' has {levels:,} levels in {plural(len(rows), 'row')}. Is "
                "it an identifier, or a number taken for categories? If its fixed effects are "
                "meant, name it in absorb=."
            )
        factors[name] = codes
        absorbed.append(term)
        notes.append(
            f"The covariate '{name}' has {levels:,} levels, so it is absorbed as fixed effects."
        )
    return factors, [term for term in categorical if _is_within(term, absorbed)], notes


def _is_within(term: Interaction, others: Sequence[Interaction]) -> bool:
    names = {part[0].name for part in term}
    return any(names <= {part[0].name for part in other} for other in others)


def _codes(term: Interaction, rows: IntArray) -> IntArray:
    """Number the combinations of levels that occur, in the order of their labels."""
    codes, *others = (renumber(part[0].values[rows]) for part in term)
    for other in others:
        cells = codes.astype(np.int64) * (int(other.max()) + 1) + other
        codes = np.unique(cells, return_inverse=True)[1]
    return codes
