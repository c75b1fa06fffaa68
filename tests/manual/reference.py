"""Write the API reference as plain Markdown, from the docstrings of the public names."""

import functools
import inspect
import re
import textwrap
from pathlib import Path

from numpydoc.docscrape import NumpyDocString

import rdcont
from rdcont.checks.base import Check
from rdcont.report.exports import Exports
from tests.manual.public import RETURNED, members, public_objects

PAGE = Path(__file__).parents[2] / "docs" / "api.md"
INTRODUCTION = """\
<!-- Written from the docstrings by `python -m tests.manual`. Edit those, and not this file. -->
# API reference

Everything here is public. Other modules, and names that start with an underscore, are private. So
are the constructors of results and checks: get those from a fit. `help()` adds examples.
"""
MODELS, RESULTS, CHECKS = "Models", "Results", "What the checks return"
COMPARISONS, DATA, ERRORS = "Comparisons", "Simulated data", "Errors and warnings"
#: The names that open their sections. The rest follow by the alphabet, each after its base class.
FIRST = ("rd", "read_data", "RDModel", "RDResults", "Check", "compare", "Comparison")
LISTS = ("Parameters", "Attributes", "Returns", "Raises")


def section_of(item):
    kind = item if inspect.isclass(item) else object
    if issubclass(kind, BaseException):
        return ERRORS
    if issubclass(kind, Check):
        return CHECKS
    if item.__module__.startswith("rdcont.datasets"):
        return DATA
    if hasattr(kind, "fit") or issubclass(kind, rdcont.RDModel):
        return MODELS
    if item.__module__.startswith("rdcont.multiple"):
        return COMPARISONS
    return RESULTS if inspect.isclass(item) else MODELS


def prose(lines):
    """Turn reStructuredText's double backticks into Markdown's single ones."""
    return re.sub("``(.+?)``", r"`\1`", "\n".join(lines).strip(), flags=re.DOTALL)


def bullets(entries):
    found = []
    for name, kind, description in entries:
        head = f"`{name}`" + (f" ({prose([kind])})" if kind else "") if name else prose([kind])
        text = prose(description)
        # A parameter can have a list of its own, as `**options` does.
        text = re.sub(r"(?m)^(\w[\w, ]*) : (.*)\n {4}", r"- `\1` (\2): ", text)
        text = text.replace("\n    ", "\n  ")
        found.append(f"- {head}: {textwrap.indent(text, '  ').lstrip()}".rstrip(": "))
    return "\n".join(found)


def body(docstring):
    parsed = NumpyDocString(docstring or "")
    blocks = [prose(parsed[name]) for name in ("Summary", "Extended Summary")]
    for name in LISTS:
        if parsed[name]:
            text = bullets(parsed[name])
            inline = name == "Returns" and len(parsed[name]) == 1
            blocks.append(f"*{name}* {text[2:]}" if inline else f"*{name}*\n\n{text}")
    return [*blocks, prose(parsed["Notes"]), prose(parsed["References"])]


def call(name, function):
    kept = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]
    return f"`{name}{inspect.Signature(kept)}`"


def is_method(value):
    return inspect.isfunction(value) or inspect.ismethod(value)


def describe_class(name, kind, public, seen):
    """Describe the members that no earlier class had. `seen` has each one's first class."""
    blocks = [f"### {name}"]
    if name in rdcont.__all__ and not issubclass(kind, (*RETURNED, Exports, BaseException, str)):
        blocks.append(call(name, kind))
    blocks += body(inspect.getdoc(kind))
    bases = [base for base in kind.__mro__[1:] if base in public]
    if bases:
        blocks.append(f"A kind of [`{bases[0].__name__}`](#{bases[0].__name__.lower()}).")
    attributes, methods, shared = [], [], {}
    for member in members(kind):
        value, written = getattr(kind, member, None), inspect.getattr_static(kind, member, None)
        if not (is_method(value) or isinstance(written, property | functools.cached_property)):
            continue  # a field, which the class's docstring describes
        if any(inspect.getattr_static(base, member, None) is written for base in bases):
            continue
        docstring = inspect.getdoc(value) or ""
        signature = call(member, value) if is_method(value) else f"`{member}`"
        if (first := seen.setdefault((signature, docstring), name)) != name:
            shared.setdefault(first, []).append(f"`{member}`")
        elif is_method(value):
            methods += [f"#### {name}.{member}", signature, *body(docstring)]
        else:
            text = textwrap.indent("\n\n".join(filter(None, body(docstring))), "  ").lstrip()
            attributes.append(f"- {signature}: {text}".rstrip(": "))
    for first, names in shared.items():
        blocks.append(f"As in [`{first}`](#{first.lower()}): {', '.join(names)}.")
    return [*blocks, "\n".join(attributes), *methods]


def markdown():
    objects = {name: item for name, item in public_objects().items() if callable(item)}
    public, seen, blocks = list(objects.values()), {}, [INTRODUCTION.strip()]

    def position(name):
        lineage = getattr(objects[name], "__mro__", ())[::-1]
        names = [each.__name__ for each in lineage if each in public] or [name]
        return FIRST.index(names[0]) if names[0] in FIRST else len(FIRST), names

    for section in (MODELS, RESULTS, CHECKS, COMPARISONS, DATA, ERRORS):
        blocks.append(f"## {section}")
        for name in sorted(objects, key=position):
            item = objects[name]
            if section_of(item) != section:
                continue
            if inspect.isclass(item):
                blocks += describe_class(name, item, public, seen)
            else:
                blocks += [f"### {name}", call(name, item), *body(inspect.getdoc(item))]
    return "\n\n".join(filter(None, blocks)) + "\n"
