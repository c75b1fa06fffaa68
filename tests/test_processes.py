"""Threads, Ctrl-C, start-up and a read-only install."""

import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

import rdcont
from rdcont import rd
from rdcont.datasets import simulate


def test_fits_on_and_from_several_threads_equal_fits_in_turn(monkeypatch):
    def jobs():
        models = [rd("y ~ t | r", simulate(design, 50_000)) for design in ("shift", "roy")]
        return [(model, kernel) for model in models for kernel in ("uniform", "triangular")] * 2

    def fit(job):
        return job[0].fit(kernel=job[1]).effects

    in_turn = list(map(fit, jobs()))
    monkeypatch.setattr("rdcont.core.compiled.ROWS_FOR_THREADS", 0)
    with ThreadPoolExecutor(4) as pool:
        for together, alone in zip(pool.map(fit, jobs()), in_turn, strict=True):
            pd.testing.assert_frame_equal(together, alone, check_exact=True)


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_stops_a_fit_that_would_take_hours():
    code = (
        "import signal, rdcont; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "model = rdcont.rd('y ~ t | r', rdcont.datasets.simulate('shift', 200_000))\n"
        "model.fit(); print('ready', flush=True); model.fit(cov_type='bootstrap', reps=10**6)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], text=True, **pipes) as process:
        try:
            assert process.stdout.readline() == "ready\n"
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def test_a_fit_imports_none_of_the_slow_libraries():
    code = (
        "import sys, rdcont; rdcont.rd('y ~ t | r', rdcont.datasets.simulate('shift')).fit().bse\n"
        "print(sorted({'matplotlib', 'statsmodels', 'scipy.stats', 'rdrobust'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_fits_are_the_same_without_the_compiler():
    code = (
        "import rdcont\n"
        "for design in 'shift', 'roy':\n"
        "    model = rdcont.rd('y ~ t | r', rdcont.datasets.simulate(design, 2500))\n"
        "    res = model.fit(bandwidth=5, quantiles=[0.3, 0.6])\n"
        "    print(*res.params, *res.bse)"
    )

    def run(disabled):
        command = [sys.executable, "-W", "ignore", "-W", "error::RuntimeWarning", "-c", code]
        output = subprocess.check_output(command, env=os.environ | {"NUMBA_DISABLE_JIT": disabled})
        return list(map(float, output.split()))

    assert run("1") == pytest.approx(run("0"), rel=1e-8)


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_nothing_is_written_inside_the_install(tmp_path, home_is_writable):
    copy = tmp_path / "rdcont"
    shutil.copytree(
        Path(rdcont.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__")
    )
    installed = set(copy.rglob("*"))
    if not home_is_writable:
        (tmp_path / "home").touch()  # a file in the folder's place blocks it even for root
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    command = [
        sys.executable,
        "-B",
        "-m",
        "rdcont",
        "y ~ r",
        "sharp",
        "--estimand",
        "mean",
        "--method",
        "rdrobust",  # whose neighbours are found by a compiled loop
        "--format",
        "csv",
    ]
    output = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    expected = rd("y ~ r", simulate("sharp"), estimand="mean").fit(method="rdrobust").params["LATE"]
    assert float(output.splitlines()[1].split(",")[1]) == pytest.approx(expected)
    assert set(copy.rglob("*")) == installed
    assert any(tmp_path.rglob("*.nbi")) == home_is_writable
