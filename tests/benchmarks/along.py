"""Effects along moderators beside rdhte, and their growth and that of a kink with the rows.

python tests/benchmarks/along.py           # print the tables
python tests/benchmarks/along.py --write   # also put them into docs/speed.md
"""

import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np
from speed import markdown, write

from rdcont import rd
from rdcont.datasets import simulate

ROWS = 200_000
FITS = {
    '`fit_along("age + female")`': ("moderated", "rd('y ~ r', data).fit_along('age + female')"),
    "The kink in a known rule": (
        "benefit",
        "rd('y ~ t | r', data, design='kink', estimand='quantile').fit()",
    ),
}
PROCESS = """
import time
from rdcont import datasets, rd
data = datasets.simulate({design!r}, 20_000)
{call}
data = datasets.simulate({design!r}, {n})
start = time.process_time()
{call}
peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1e6
print(f"{{time.process_time() - start:.2f}} {{peak:.2f}}")
"""


def compared(ours, theirs, repeats=5):
    """Return both median processor times after a warm-up, and their ratio."""
    times = np.empty((1 + repeats, 2))
    for turn, place in np.ndindex(times.shape):
        start = time.process_time()
        (ours, theirs)[place]()
        times[turn, place] = time.process_time() - start
    mine, other = np.median(times[1:], axis=0)
    return f"{1000 * mine:,.0f}", f"{1000 * other:,.0f}", f"{mine / other:.2f}"


def beside_rdhte():
    from rdhte import rdhte

    def ours(moderators, cluster):
        return rd("y ~ r", data, cluster=cluster).fit_along(moderators).bse

    data = simulate("moderated", ROWS).assign(g=np.arange(ROWS) // 4)
    yield "Moderators, on 200,000 rows", "rdcont, ms", "rdhte, ms", "Ratio"
    for moderators, cluster in (
        ("age", None),
        ("female", None),
        ("age + female", None),
        ("age", "g"),
    ):
        theirs = partial(rdhte, "y", "r", covs_hte=moderators, cluster=cluster, data=data)
        label = f"`{moderators}`" + (", four rows a cluster" if cluster else "")
        yield label, *compared(partial(ours, moderators, cluster), theirs)


def growth():
    yield "One fit in a new process", "Rows", "Seconds", "Peak GB"
    for name, (design, call) in FITS.items():
        for n in (ROWS, 5 * ROWS):
            code = PROCESS.format(design=design, call=call, n=n)
            printed = subprocess.check_output(
                [sys.executable, "-W", "ignore", "-c", code], text=True
            )
            yield name, f"{n:,}", *printed.split()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (beside_rdhte, growth):
        table = markdown(*part())
        print(table, flush=True)
        if "--write" in sys.argv[1:]:
            write(table)
