"""One field gives an option its argument, its check, its docstring and its flag."""

import inspect
from dataclasses import dataclass

import pytest

import rdcont
from rdcont.cli import flags
from rdcont.designs.mean import MeanOptions
from rdcont.options.values import number, option, takes


@dataclass(frozen=True, eq=False, kw_only=True)
class HoledOptions(MeanOptions):
    radius: float = option(0.1, "float", "The hole's radius. It is in metres.", number, name="hole")


class HoledRD(rdcont.MeanRD):
    _options_type = HoledOptions

    @takes(HoledOptions)
    def fit(self, **options):
        """Fit.

        Returns
        -------
        HoledOptions
        """
        return self._options(**options)


def test_a_new_field_is_an_argument_with_a_check_and_a_docstring(shift):
    model = HoledRD.from_formula("y ~ t | r", shift)
    assert (model.fit().radius, model.fit(hole=2).radius) == (0.1, 2.0)
    assert inspect.signature(model.fit).parameters["hole"].default == 0.1
    assert "\nhole : float\n    The hole's radius. It is in metres.\n" in inspect.getdoc(model.fit)
    with pytest.raises(rdcont.OptionError, match="hole=-1 must be a positive number"):
        model.fit(hole=-1)
    with pytest.raises(rdcont.OptionError, match="Did you mean 'hole'"):
        model.fit(hol=1)


def test_a_new_field_is_a_flag(monkeypatch):
    monkeypatch.setitem(flags.MODELS, "holed", HoledRD)
    (flag,) = (each for each in flags.fit_flags() if each.name == "--hole")
    assert flag.settings["help"] == "The hole's radius (default 0.1; for: holed)"


@pytest.mark.parametrize(
    "model", [each for each in vars(rdcont).values() if hasattr(getattr(each, "fit", 0), "options")]
)
def test_every_argument_of_every_fit_is_a_flag(model):
    arguments = vars(flags.parse(["y ~ r", "sharp"]))
    assert inspect.signature(model.fit).parameters.keys() - {"self"} <= arguments.keys()
