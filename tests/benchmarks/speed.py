"""The benchmarks behind docs/speed.md: rdcont beside its installed peers, in one run.

python tests/benchmarks/speed.py            # print every table
python tests/benchmarks/speed.py ratios     # one part
python tests/benchmarks/speed.py --write    # also put the tables into docs/speed.md
"""

import argparse
import importlib.util
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np

import rdcont
from rdcont import rd
from rdcont.datasets import simulate

PAGE = Path(__file__).parents[2] / "docs" / "speed.md"
SIZES = (1_000, 10_000, 100_000, 1_000_000)
#: name, design and estimand.
FITS = (
    ("continuous, 17 quantiles", "shift", "auto"),
    ("binary, 17 quantiles", "roy", "auto"),
    ("mean effect", "roy", "mean"),
)
MASS_POINT_DESIGNS = ("exact-floor", "zeros", "years")
README_COMMAND = ("assets ~ capital | population", "banks", "--cutoff", "3000", "--cluster", "town")
THEIR_PROCESS = """
import numpy as np
from rdrobust import rdrobust
y, t, r, town = np.load({path!r})
print(rdrobust(y, r, c=3000, fuzzy=t, cluster=town))
"""
MEMORY_PROCESS = """
import time, rdcont
def kilobytes(field):
    return int(open("/proc/self/status").read().split(field + ":")[1].split()[0])
data = rdcont.datasets.simulate({design!r}, 10_000_000)
open("/proc/self/clear_refs", "w").write("5")  # forget the peak that simulating reached
before, start = kilobytes("VmRSS"), time.perf_counter()
rdcont.rd("y ~ t | r", data, estimand={estimand!r}).fit().bse
print(f"{{time.perf_counter() - start:.1f}} {{(kilobytes('VmHWM') - before) / 1e6:.2f}}")
"""


@cache
def sample(design, n):
    # With roy's usual take-up, a small sample has windows in which rdrobust finds no variation.
    return simulate(design, n, alpha=1.5) if design == "roy" else simulate(design, n)


def seconds(*calls, rows=np.inf, fewest=3):
    """Return each call's median time after a warm-up. They take turns, so they share any noise."""
    repeats = 21 if rows <= 10_000 else 7 if rows <= 100_000 else fewest
    times = np.empty((1 + repeats, len(calls)))
    for turn, place in np.ndindex(times.shape):
        start = time.perf_counter()
        calls[place]()
        times[turn, place] = time.perf_counter() - start
    return np.median(times[1:], axis=0)


def ours(data, estimand="auto"):
    return rd("y ~ t | r", data, estimand=estimand).fit().bse


def milliseconds(duration):
    return f"{1000 * duration:,.{1 if duration < 0.1 else 0}f}"


def rust_rdrobust(data):
    from rdrobust_rust import rdrobust

    y, t, r = (np.ascontiguousarray(data[name], dtype=float) for name in "ytr")
    return rdrobust(y, r, fuzzy=t)


def ratios():
    from rdrobust import rdrobust

    has_rust = importlib.util.find_spec("rdrobust_rust") is not None
    yield "Fit", "Rows", "rdcont, ms", "rdrobust, ms", "Ratio", "rdrobust-rust, ms", "Ratio"
    for name, design, estimand in FITS:
        for n in SIZES:
            data = sample(design, n)
            peers = [partial(rdrobust, data.y, data.r, fuzzy=data.t)]
            peers += [partial(rust_rdrobust, data)] * (has_rust and estimand == "mean")
            mine, *theirs = seconds(partial(ours, data, estimand), *peers, rows=n)
            cells = [cell for each in theirs for cell in (milliseconds(each), f"{mine / each:.2f}")]
            yield name, f"{n:,}", milliseconds(mine), *[*cells, "", ""][:4]


def rules():
    from rdrobust import rdrobust

    def ratio(design, n):
        data = sample(design, n)
        peer = partial(rdrobust, data.y, data.r, fuzzy=data.t)
        return f"{np.divide(*seconds(partial(ours, data), peer, rows=n)):.2f}"

    yield "The continuous fit on", *(f"{n:,} rows, ratio" for n in SIZES[:3])
    for design in ("floor", "spread", *MASS_POINT_DESIGNS):
        yield f"`{design}`", *(ratio(design, n) for n in SIZES[:3])


def options():
    from rdrobust import rdrobust

    lines = (
        ({"cov_type": "HC1"}, {"vce": "hc1"}),
        ({"cov_type": "HC3"}, {"vce": "hc3"}),
        ({"cov_type": "CR2"}, {"vce": "cr2"}),
        ({"bandwidth": "msecomb2"}, {"bwselect": "msecomb2"}),
        ({"order": 2, "bias_order": 4}, {"p": 2, "q": 4}),
        ({"bandwidth": 0.5, "bias_bandwidth": 0.8}, {"h": 0.5, "b": 0.8}),
        ({"bandwidth": 0.5, "cov_type": "HC1"}, {"h": 0.5, "vce": "hc1"}),
    )

    def ratio(n, given, theirs):
        data, given = sample("roy", n), given | {"method": "rdrobust"}
        cluster = np.arange(n) % 50 if given.get("cov_type") == "CR2" else None
        model = partial(rd, "y ~ t | r", data, estimand="mean", cluster=cluster)
        peer = partial(rdrobust, data.y, data.r, fuzzy=data.t, cluster=cluster, **theirs)
        return f"{np.divide(*seconds(lambda: model().fit(**given).bse, peer, rows=n)):.2f}"

    yield "The mean effect with", "10,000 rows, ratio", "100,000 rows, ratio"
    for given, theirs in lines:
        text = ", ".join(f"{name}={value!r}" for name, value in given.items())
        yield f"`{text}`", *(ratio(n, given, theirs) for n in SIZES[1:3])


def memory():
    yield "Fit on 10,000,000 rows", "Seconds", "GB above the data"
    for name, design, estimand in FITS:
        code = MEMORY_PROCESS.format(design=design, estimand=estimand)
        yield name, *subprocess.check_output([sys.executable, "-c", code], text=True).split()


def startup():
    def process(*arguments, **environment):
        command = [sys.executable, "-W", "ignore", *arguments]
        subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)

    command = partial(process, "-m", "rdcont", *README_COMMAND)
    with tempfile.TemporaryDirectory() as folder:
        path, columns = (
            os.path.join(folder, "banks.npy"),
            ["assets", "capital", "population", "town"],
        )
        np.save(path, rdcont.datasets.banks()[columns].to_numpy(float).T)
        later, first, theirs = seconds(
            command,
            lambda: command(NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder)),
            partial(process, "-c", THEIR_PROCESS.format(path=path)),
            fewest=5,
        )
    yield "A new process on the bank sample", "Seconds", "Ratio"
    yield "The README's command, later runs", f"{later:.2f}", "1"
    yield "The README's command, first run", f"{first:.2f}", f"{first / later:.2f}"
    yield "rdrobust's mean effect", f"{theirs:.2f}", f"{theirs / later:.2f}"


def markdown(header, *rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def write(table):
    """Replace the page's table that has the same header."""
    pattern = re.escape(table.partition("\n")[0]) + r"\n(?:\|.*\n)+"
    page, found = re.subn(pattern, lambda _: table, PAGE.read_text(encoding="utf-8"))
    if found != 1:
        raise SystemExit(f"{PAGE} has {found} tables with that header.")
    PAGE.write_text(page, encoding="utf-8")


def main():
    parts = (ratios, rules, options, memory, startup)
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(by_name), help=", ".join(by_name))
    parser.add_argument("--write", action="store_true", help="put the tables into docs/speed.md")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(by_name):
        parser.error(f"there is no part {unknown.pop()!r}")
    warnings.simplefilter("ignore")
    for name in arguments.parts:
        table = markdown(*by_name[name]())
        print(table, flush=True)
        if arguments.write:
            write(table)


if __name__ == "__main__":
    main()
