"""What is compared with earlier releases, and where their values are kept."""

import inspect
from pathlib import Path

import numpy as np

import pdba_ops as pdba

HERE = Path(__file__).parent
RELEASES = ("0.1.0", "0.2.0")
RECORD = ("objective", "distance")


def checkpoint(name):
    return HERE.parent / "checkpoints" / f"{name}.npz"


def expected_file(name):
    return checkpoint(name).with_suffix(".expected.npz")


def flat(vectors):
    if isinstance(vectors, dict):
        return flat(list(vectors.values()))
    if isinstance(vectors, list | tuple):
        return np.concatenate([flat(each) for each in vectors])
    return np.ravel(vectors.asarray() if hasattr(vectors, "asarray") else vectors)


def reported(result):
    history = {
        f"history.{name}": values for name, values in vars(result.history).items() if values is not None
    }
    return {"x": flat(result.x), "y": flat(result.y), "niter": result.niter} | history


def next_iterates(solver, count):
    iterates = []
    for _ in range(count):
        solver.step()
        iterates.append(flat(solver.iterate))
    return np.array(iterates)


def first_iterates(problem, memory, backend):
    solver = pdba.PDBA(problem, memory, backend=backend)
    solver.setup(tol=0)
    return next_iterates(solver, 100)


def parameters(function):
    """Name, kind and default of each parameter."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def resolve(name):
    found = pdba
    for part in name.split("."):
        found = getattr(found, part)
    return found
