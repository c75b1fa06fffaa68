"""The foot of a column, as the maketables package reads it."""

from typing import Any

from rdcont.report.column import ResultColumn


def foot_rows(column: ResultColumn) -> dict[str, Any]:
    """Return the rows of a column's foot.

    Their keys are their labels, since maketables asks only a table's first model for labels.
    """
    rows: dict[str, Any] = {fact.label: fact.text for fact in column.facts}
    rows |= {each.label: each.value for each in column.statistics if each.by_default}
    rows |= {"N": column.nobs, "Effective observations": sum(column.nobs_effective)}
    for name, pair in column.bandwidths.items():
        if pair is not None and pair[0] == pair[1]:
            rows[name] = float(pair[0])
        elif pair is not None:
            rows |= {f"{name}, left": float(pair[0]), f"{name}, right": float(pair[1])}
    return rows if column.clusters is None else rows | {"Clusters": column.clusters}
