"""`compare`: from any fits to a `Comparison`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from rdcont.errors import OptionError
from rdcont.multiple.comparison import Comparison
from rdcont.report.text import as_label
from rdcont.results.labelled import LabelledEstimates


def compare(results: Mapping[Any, LabelledEstimates] | Sequence[LabelledEstimates]) -> Comparison:
    """Set fits side by side.

    Parameters
    ----------
    results : dict or list of results
        The keys name the columns. A list is named by its outcomes, with a number where they repeat.

    Returns
    -------
    Comparison
        The fits by name, with one table and one figure for them all.

    Examples
    --------
    >>> import rdcont
    >>> model = rdcont.rd("y ~ t | r", rdcont.datasets.simulate("shift"))
    >>> list(rdcont.compare({"Default": model.fit(), "Narrow": model.fit(bandwidth=0.3)}))
    ['Default', 'Narrow']
    """
    if not isinstance(results, Mapping | list | tuple) or not results:
        raise OptionError("compare takes a dict or a list with one or more fitted results.")
    fits = list(results.values() if isinstance(results, Mapping) else results)
    for each in fits:
        if not isinstance(each, LabelledEstimates):
            hint = " Call fit() on it first." if hasattr(each, "fit") else ""
            raise OptionError(
                f"compare takes the results of single fits, not a {type(each).__name__}.{hint}"
            )
    names = (
        [as_label(name) for name in results]
        if isinstance(results, Mapping)
        else [each.endog_names for each in fits]
    )
    counts = Counter(names)
    names = [
        name if counts[name] == 1 else f"{name} ({number})" for number, name in enumerate(names, 1)
    ]
    return Comparison(dict(zip(names, fits, strict=True)))
