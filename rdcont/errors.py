"""The package's errors and warnings, and the words for the counts and names in them."""

from collections.abc import Collection, Iterable
from difflib import SequenceMatcher, get_close_matches
from typing import TypeVar, cast

Choice = TypeVar("Choice", bound=str)


class RDError(ValueError):
    """A request that rdcont cannot carry out. The message names the cause."""


class FormulaError(RDError):
    """The formula cannot be read, or names something that does not exist."""


class DataError(RDError):
    """The data, or a file, cannot support the request."""


class EstimationError(RDError):
    """The data near the cutoff are too thin or too degenerate for the estimate."""


class OptionError(RDError, TypeError):
    """An option has a name or a value that the call does not take."""


class RemovedDataError(DataError, AttributeError):
    """The request needs rows that the results no longer hold.

    It is an AttributeError too, so that `hasattr` and tab completion pass over such a property.
    """


class UnknownColumnError(KeyError, OptionError):
    """A comparison has no column, or a model no outcome, of this name."""

    def __str__(self) -> str:
        return str(self.args[0])


class RDWarning(UserWarning):
    """A qualification of a result. The summary repeats it."""


class WeakFirstStageWarning(RDWarning):
    """The treatment barely moves at the cutoff, so a ratio's interval is unreliable."""


class MassPointsWarning(RDWarning):
    """A variable that the theory takes to be continuous piles up on a few values."""


def suggestion(word: object, known: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the known name nearest to `word`, or "" if none is near."""
    by_lower = {str(name).lower(): str(name) for name in known}
    typed = str(word).lower()
    nearest = sorted(  # of two that are as near, the shorter
        get_close_matches(typed, by_lower),
        key=lambda name: (-SequenceMatcher(None, name, typed).ratio(), len(name)),
    )
    return f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""


def choice(option: str, value: object, choices: Collection[Choice]) -> Choice:
    if isinstance(value, str) and value in choices:
        return cast(Choice, value)
    listed = ", ".join(map(repr, choices))
    raise OptionError(f"{option}={value!r} is not one of {listed}.{suggestion(value, choices)}")


#: About as many names as fit on a line.
NAMES_SHOWN = 8


def noun_for(count: int, noun: str) -> str:
    """Return "row" or "rows"."""
    return noun if count == 1 else f"{noun}s"


def plural(count: int, noun: str) -> str:
    """Return "1 row" or "1,200 rows"."""
    return f"{count:,} {noun_for(count, noun)}"


def quoted(names: Iterable[object], limit: int = NAMES_SHOWN) -> str:
    """Return "'a', 'b'", ending in "and 12 more" if there are more than `limit`."""
    shown = [f"'{name}'" for name in names]
    more = f" and {len(shown) - limit:,} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + more
