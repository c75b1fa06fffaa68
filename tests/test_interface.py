"""`help` explains every argument of every public call."""

import inspect

import pytest

from tests.manual.public import members, public_objects

#: numpydoc's codes for a missing docstring, and for parameters or a result that are undocumented,
#: unknown, or without a type or a description.
DOCSTRING_RULES = {"GL08", "PR01", "PR02", "PR04", "PR07", "PR10", "RT01", "RT03"}


def test_every_public_call_with_arguments_documents_them_and_its_result():
    numpydoc = pytest.importorskip("numpydoc.validate")
    from numpydoc.docscrape import get_doc_object

    calls = []
    for item in public_objects().values():
        names = members(item) if inspect.isclass(item) else ()
        calls += [item, *(getattr(item, name, None) for name in names)]
    calls = [each for each in calls if inspect.isfunction(each) or inspect.ismethod(each)]
    calls = [each for each in calls if inspect.signature(each).parameters.keys() - {"self"}]
    assert len(calls) > 50
    faults = {
        f"{call.__module__}.{call.__qualname__}: {code} {message}"
        for call in calls
        for code, message in numpydoc.validate(get_doc_object(call))["errors"]
        if code in DOCSTRING_RULES
    }
    assert not faults, "\n".join(sorted(faults))
