"""Run the suite, print its tables and save them."""

import argparse

from tqdm import tqdm

from ..options import METRICS
from .catalogue import BUILDERS
from .measuring import OUTPUT, measure
from .report import report


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.suite", description=__doc__)
    parser.add_argument(
        "--problems", nargs="+", choices=BUILDERS, default=BUILDERS, metavar="NAME", help="from: %(choices)s"
    )
    parser.add_argument(
        "--reuse-peers", action="store_true", help="take the peers' iteration counts from an earlier run"
    )
    parser.add_argument("--metric", choices=METRICS)
    options = parser.parse_args()
    names = tqdm(options.problems, unit="problem", disable=None)
    metric = {"metric": options.metric} if options.metric else {}
    tables = report({name: measure(name, options.reuse_peers, metric) for name in names})
    (OUTPUT / "results.md").write_text(tables)
    print(tables)


if __name__ == "__main__":
    main()
