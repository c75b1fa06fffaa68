"""The benchmarks behind docs/speed.md: rdcont beside the installed rdrobust, in one run.

python tests/benchmarks/speed.py            # everything
python tests/benchmarks/speed.py ratios     # one part
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial

import numpy as np

import rdcont
from rdcont import rd
from rdcont.datasets import simulate

SIZES = (10_000, 100_000, 1_000_000)
#: name, design, estimand, and the ratios aimed at for 10,000 rows and for more.
FITS = (
    ("continuous, 17 quantiles", "shift", "auto", (1.5, 1.0)),
    ("binary, 17 quantiles", "roy", "auto", (1.0, 0.6)),
    ("mean effect", "roy", "mean", (0.5, 0.3)),
)
OUR_PROCESS = """
import rdcont
rdcont.rd("assets ~ capital | population", rdcont.datasets.banks(), cutoff=3000).fit().bse
"""
THEIR_PROCESS = """
import numpy as np
from rdrobust import rdrobust
y, t, r = np.load({path!r})
rdrobust(y, r, c=3000, fuzzy=t, masspoints="adjust").se
"""
MEMORY_PROCESS = """
import time, rdcont
def kilobytes(field):
    return int(open("/proc/self/status").read().split(field + ":")[1].split()[0])
data = rdcont.datasets.simulate({design!r}, 10_000_000)
open("/proc/self/clear_refs", "w").write("5")  # forget the peak that simulating reached
before, start = kilobytes("VmRSS"), time.perf_counter()
rdcont.rd("y ~ t | r", data, estimand={estimand!r}).fit().bse
print(f"{{time.perf_counter() - start:.1f}} | {{(kilobytes('VmHWM') - before) / 1e6:.2f}}")
"""


def seconds(*calls, repeats=7):
    """Return each call's median time after a warm-up. They take turns, so they share any noise."""
    times = []
    for _ in range(1 + repeats):
        times.append([])
        for call in calls:
            start = time.perf_counter()
            call()
            times[-1].append(time.perf_counter() - start)
    return np.median(times[1:], axis=0)


def ours(data, estimand):
    return rd("y ~ t | r", data, estimand=estimand).fit().bse


def header(*columns):
    print(f"\n| {' | '.join(columns)} |\n|{' --- |' * len(columns)}")


def ratios():
    from rdrobust import rdrobust

    header("Fit", "Rows", "rdcont, s", "rdrobust, s", "Ratio", "Target")
    for name, design, estimand, targets in FITS:
        for n in SIZES:
            data = simulate(design, n)
            theirs = partial(rdrobust, data.y, data.r, fuzzy=data.t)
            mine, peer = seconds(
                partial(ours, data, estimand), theirs, repeats=3 if n > 1e5 else 11
            )
            print(
                f"| {name} | {n:,} | {mine:.4f} | {peer:.4f} | {mine / peer:.2f} | "
                f"{targets[n > 10_000]} |"
            )


def scaling():
    header("Fit", "Data", "10,000 to 100,000 rows", "100,000 to 1,000,000 rows")
    for name, design, estimand, _ in FITS:
        for label, digits in (("no ties", 15), ("every column rounded to 0.01", 2)):
            times = [
                seconds(partial(ours, simulate(design, n).round(digits), estimand))[0]
                for n in SIZES
            ]
            print(f"| {name} | {label} | {times[1] / times[0]:.1f} | {times[2] / times[1]:.1f} |")


def memory():
    header("Fit on 10,000,000 rows", "Seconds", "GB above the data")
    for name, design, estimand, _ in FITS:
        code = MEMORY_PROCESS.format(design=design, estimand=estimand)
        print(
            f"| {name} | "
            f"{subprocess.check_output([sys.executable, '-c', code], text=True).strip()} |"
        )


def startup():
    def process(code, **environment):
        command = [sys.executable, "-W", "ignore", "-c", code]
        subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)

    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "banks.npy")
        np.save(path, rdcont.datasets.banks()[["assets", "capital", "population"]].to_numpy().T)
        theirs, warm, cold = seconds(
            partial(process, THEIR_PROCESS.format(path=path)),
            partial(process, OUR_PROCESS),
            lambda: process(OUR_PROCESS, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder)),
            repeats=3,
        )
    header("New process: import, and fit the bank sample", "Seconds", "Ratio", "Target")
    print(f"| rdrobust | {theirs:.2f} | | |")
    print(f"| rdcont, compiled already | {warm:.2f} | {warm / theirs:.2f} | 1 |")
    print(f"| rdcont, first run | {cold:.2f} | {cold / theirs:.2f} | 8 |")


def falsification():
    header("Rows", "Default fit, s", "Falsification of ten covariates, s", "Ratio", "Target")
    for n in (5_000, *SIZES):
        names = [f"x{k}" for k in range(10)]
        data = simulate("shift", n)
        data[names] = np.random.default_rng(1).standard_normal((n, len(names)))
        check = partial(rd("y ~ t | r", data).fit().falsification, names)
        fit, test = seconds(partial(ours, data, "auto"), check, repeats=3 if n > 1e5 else 11)
        print(f"| {n:,} | {fit:.4f} | {test:.4f} | {test / fit:.1f} | 5 |")


def main():
    parts = {part.__name__: part for part in (ratios, scaling, memory, startup, falsification)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    warnings.simplefilter("ignore")
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
