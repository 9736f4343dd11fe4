"""Command-line options that several benchmarks pass on to the solver."""

from argparse import ArgumentParser, Namespace

METRICS = ["auto", "diagonal", "transform", "factorised"]


def add_solver_options(parser: ArgumentParser) -> None:
    parser.add_argument("--backend", choices=["auto", "numpy", "compiled"])
    parser.add_argument("--metric", choices=METRICS)


def solver_options(given: Namespace) -> dict[str, str]:
    """Only those that were given, so that an older version of the solver can run too."""
    return {name: value for name in ("backend", "metric") if (value := getattr(given, name))}
