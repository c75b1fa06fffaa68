"""The public names, which the API reference describes."""

import dataclasses

import rdcont
from rdcont.checks.base import Check
from rdcont.randomization.effect import RandomizationTest

#: Users get these from a call and never build them, so their constructors are private.
RETURNED = (rdcont.RDResults, rdcont.Comparison, rdcont.MultipleOutcomes, Check)


def _descendants(base):
    children = [each for each in base.__subclasses__() if each.__module__.startswith("rdcont.")]
    return [each for child in children for each in (child, *_descendants(child))]


def public_objects():
    """Return, by name, what the package exports, and what a check returns."""
    found = {name: getattr(rdcont, name) for name in rdcont.__all__}
    found |= {f"datasets.{name}": vars(rdcont.datasets)[name] for name in rdcont.datasets.__all__}
    checks = (Check, *_descendants(Check), RandomizationTest)
    return found | {check.__name__: check for check in checks}


def members(kind):
    """Return the names of a class's public methods, properties and fields."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    own = [base for base in kind.__mro__ if base.__module__.startswith("rdcont.")]
    names = {name for base in own for name in vars(base)} | {field.name for field in fields}
    return sorted(name for name in names if not name.startswith("_"))
