"""The seeded Monte Carlo study behind the manual's page on coverage.

Every module in this folder that has `PARTS` contributes to it. A part that is run in full replaces
its tables in `results/`. One that is run on a share of its samples only prints them.

python tests/montecarlo/study.py                        # everything
python tests/montecarlo/study.py continuous --share 0.1 # one part, with a tenth of the samples
"""

import argparse
import importlib
import json
import os
import sys
from pathlib import Path

from harness import quietly
from joblib import Parallel, delayed
from tables import save, section, summarise

FOLDER = Path(__file__).resolve().parent


def run(part, share, jobs):
    """Yield one row of a table for each cell and method."""
    for cell, samples in part.cells:
        count = max(round(samples * share), 2)
        draws = Parallel(jobs)(delayed(quietly)(part.sample, *cell, k) for k in range(count))
        for method in dict.fromkeys(method for draw in draws for method in draw):
            if scores := [draw[method] for draw in draws if draw.get(method)]:
                labels = dict(zip(part.names, cell, strict=True))
                if part.prefix:
                    labels[part.names[0]] = part.prefix + cell[0]
                yield labels | {"method": method} | summarise(scores)


def modules_by_part():
    modules = {}
    for path in sorted(FOLDER.glob("*.py")):
        module = importlib.import_module(path.stem)
        for name in getattr(module, "PARTS", {}):
            if modules.setdefault(name, module) is not module:
                sys.exit(f"{modules[name].__name__} and {path.stem} both have a part {name!r}.")
    return modules


def main():
    # Workers import the parts by name.
    os.environ["PYTHONPATH"] = os.pathsep.join([str(FOLDER), os.environ.get("PYTHONPATH", "")])
    modules = modules_by_part()
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(modules), help=", ".join(modules))
    parser.add_argument("--share", type=float, default=1, help="of the samples to run")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(modules):
        parser.error(f"there is no part {', '.join(sorted(unknown))}")
    for name in arguments.parts:
        part, rows = modules[name].PARTS[name], []
        for row in run(part, arguments.share, arguments.jobs):
            print(json.dumps(row), file=sys.stderr, flush=True)
            rows.append(row)
        text = section(name, part, rows)
        print(text, flush=True)
        if arguments.share == 1 and rows:
            save(modules[name], name, text)


if __name__ == "__main__":
    main()
