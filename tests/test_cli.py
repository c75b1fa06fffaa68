import io
import json
import os

import numpy as np
import pandas as pd
import pytest

import rdcont
from rdcont.cli import main

BANKS = ["assets ~ capital | population", "banks", "--cutoff", "3000"]


@pytest.fixture(scope="module")
def results():
    return rdcont.rd(BANKS[0], rdcont.datasets.banks(), cutoff=3000).fit()


def test_each_format_is_the_librarys(results, capsys):
    def printed(format):
        assert main([*BANKS, "--format", format]) == 0
        return capsys.readouterr().out.rstrip("\n")

    assert printed("text") == results.summary().as_text()
    for format in ("latex", "html", "markdown"):
        assert printed(format) == getattr(results, f"to_{format}")().rstrip("\n")
    expected = results.summary_frame().rename_axis("term").reset_index()
    for found in (
        pd.read_csv(io.StringIO(printed("csv"))),
        pd.DataFrame(json.loads(printed("json"))),
    ):
        pd.testing.assert_frame_equal(found.drop(columns="ranks"), expected)


def test_options_reach_the_fit(tmp_path, capsys):
    data = rdcont.datasets.banks()
    data.to_csv(tmp_path / "banks.csv", sep=";", decimal=",", index=False)
    flags = (
        "--bandwidth 900,1200 --quantiles 0.1,0.2 --cluster town --no-bias-correction --format json"
    )
    formula = "assets + leverage ~ capital | population"
    assert (
        main(
            [
                formula,
                str(tmp_path / "banks.csv"),
                "--cutoff",
                "3000",
                "--subset",
                "age > 2",
                *flags.split(),
            ]
        )
        == 0
    )
    model = rdcont.rd(formula, data, cutoff=3000, cluster="town", subset="age > 2")
    expected = model.fit(
        bandwidth=(900, 1200), quantiles=[0.1, 0.2], bias_correction=False
    ).summary_frame()
    found = pd.DataFrame(json.loads(capsys.readouterr().out)).set_index(["model", "term"])
    pd.testing.assert_frame_equal(found.drop(columns="ranks"), expected)


def test_checks_a_plot_and_an_output_file(tmp_path, capsys):
    output, plot = tmp_path / "out.txt", tmp_path / "figure.png"
    assert main([*BANKS, "--check", "age", "--output", str(output), "--plot", str(plot)]) == 0
    assert capsys.readouterr().out == ""
    assert "Checks of the design" in output.read_text()
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["asets ~ capital | population", *BANKS[1:]], "Did you mean 'assets'"),
        ([BANKS[0], "nowhere.csv"], "nowhere.csv"),
        ([*BANKS[:3], "1e9"], "outside 'population'"),
        ([*BANKS, "--bandwidth", "mes"], "Did you mean 'mse'"),
        ([*BANKS, "--check", "agee"], "Did you mean 'age'"),
        ([*BANKS, "--plot", "figure.doc"], "must end in"),
    ],
)
def test_bad_input_exits_2_with_one_message_and_keeps_the_output(
    arguments, message, tmp_path, capsys
):
    output = tmp_path / "out.txt"
    output.write_text("earlier")
    assert main([*arguments, "--output", str(output)]) == 2
    error = capsys.readouterr().err
    assert message in error
    assert len(error.splitlines()) == 1
    assert output.read_text() == "earlier"


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A home folder, which is also the working one, with data in d.csv."""
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.chdir(tmp_path)
    rdcont.datasets.simulate("sharp", 500).to_csv("d.csv")
    return tmp_path


MEAN = ["y ~ r", "~/d.csv", "--estimand", "mean"]


@pytest.mark.parametrize("output", ["d.csv", "~/d.csv", "{home}/d.csv", "hard.csv", "soft.csv"])
def test_the_data_file_is_never_overwritten(output, home, capsys):
    os.link("d.csv", "hard.csv")
    os.symlink("d.csv", "soft.csv")
    before = (home / "d.csv").read_bytes()
    assert main([*MEAN, "--output", output.format(home=home)]) == 2
    assert "would overwrite the data" in capsys.readouterr().err
    assert (home / "d.csv").read_bytes() == before


def test_the_two_outputs_are_two_files(home, capsys):
    assert main([*MEAN, "--output", "~/o.svg", "--plot", "o.svg"]) == 2
    assert "would overwrite the other output" in capsys.readouterr().err


def test_a_read_only_output_is_kept(home, capsys):
    (home / "o.txt").write_text("earlier")
    (home / "o.txt").chmod(0o444)
    assert main([*MEAN, "--output", "o.txt"]) == 2
    assert "read-only" in capsys.readouterr().err
    assert (home / "o.txt").read_text() == "earlier"


def test_the_plot_is_kept_when_the_output_fails(home, monkeypatch):
    def room_for_one_file(descriptor):
        if next(written):
            raise OSError(28, "No space left on device")

    written = iter(range(2))
    monkeypatch.setattr(os, "fsync", room_for_one_file)
    (home / "p.svg").write_text("earlier")
    assert main([*MEAN, "--plot", "p.svg", "--output", "o.txt"]) == 2
    assert (home / "p.svg").read_text() == "earlier"
    assert sorted(path.name for path in home.iterdir() if path.is_file()) == ["d.csv", "p.svg"]


def test_values_that_start_with_a_tilde_or_a_minus(home):
    data = pd.read_csv("d.csv")
    data.loc[:1, "y"] = [-999, -99]
    data.to_csv("d.csv", index=False)
    assert main([*MEAN, "--na-values", "-999,-99", "--output=~/o.txt"]) == 0
    assert "498" in (home / "o.txt").read_text()


def test_help_and_a_misspelt_flag(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    assert "examples:" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="2"):
        main([*BANKS, "--clustr", "town"])
    assert "Did you mean '--cluster'" in capsys.readouterr().err


def test_the_raw_class_size_files_give_one_fit(public_data, capsys):
    frames = []
    for name in ("class_size_raw.csv", "class_size_raw.dta"):
        arguments = ["avgverb ~ classize | c_size", str(public_data / name), "--cutoff", "41"]
        assert main([*arguments, "--subset", "c_size <= 80", "--format", "csv"]) == 0
        captured = capsys.readouterr()
        assert "mass point" in captured.err
        frames.append(
            pd.read_csv(io.StringIO(captured.out), index_col="term").drop(columns="ranks")
        )
    np.testing.assert_allclose(*frames, rtol=1e-4, atol=1e-5)


def test_a_negative_cutoff_in_scientific_notation(capsys):
    assert main(["y ~ r", "sharp", "--estimand", "mean", "--cutoff", "-1e-2"]) == 0
    assert "-0.01" in capsys.readouterr().out


def test_a_surprising_model_explains_the_option_that_it_lacks(capsys):
    assert main(["I(y > 0) ~ r", "sharp", "--quantiles", "0.5"]) == 2
    assert "is binary" in capsys.readouterr().err
    assert main(["y ~ 0 | r", "sharp"]) == 2
    assert "'y ~ 1 | r'" in capsys.readouterr().err


def test_lack_of_memory_takes_one_line(monkeypatch, capsys):
    def exhausted(*arguments, **options):
        raise MemoryError

    monkeypatch.setattr(rdcont, "rd", exhausted)
    assert main(BANKS) == 1
    assert capsys.readouterr().err.splitlines() == [
        "rdcont: error: out of memory. Use fewer rows, quantiles or covariates."
    ]


def test_a_given_bandwidth_reaches_the_balance_test(capsys):
    main(["y ~ r", "moderated", "--estimand", "mean", "--check", "age", "--bandwidth", "0.3"])
    results = rdcont.rd("y ~ r", rdcont.datasets.simulate("moderated"), estimand="mean").fit()
    expected = results.balance("age", bandwidth=0.3).pvalue
    assert f"{expected:.3f}" != f"{results.balance('age').pvalue:.3f}"
    lines = capsys.readouterr().out.splitlines()
    assert any(each.lower().startswith("balance") and f"{expected:.3f}" in each for each in lines)
