"""Write the files that the tests of this folder compare with. Run it only with the code of a release:

mkdir ../release && git archive COMMIT pdba_ops docs README.md | tar -x -C ../release
PYTHONPATH=../release:. python -P -m tests.release.record
PYTHONPATH=../release:. mpiexec -launcher fork -iface lo -n 2 python -P -m tests.release.record mpi

Release 0.1.0 is commit 771ca7a, and 0.2.0 is bb3854f.
"""

import enum
import inspect
import json
import pickle
import re
import sys
from pathlib import Path

import numpy as np

import pdba_ops as pdba

from . import observations as observe
from .observations import HERE, RECORD
from .problems import CHECKPOINTS, MPI_CHECKPOINTS, PDBA_RUNS, named_terms, rewritten, two_unknowns

RELEASE = Path(pdba.__file__).parents[1]
VERSION = getattr(pdba, "__version__", "0.1.0")
FOLDER, FORMAT = HERE / VERSION, {"0.1.0": 1, "0.2.0": 2}[VERSION]


def compress(path):
    """The entries stay as the release wrote them."""
    with np.load(path) as file:
        entries = dict(file)
    np.savez_compressed(path, **entries)


def write_checkpoints(table, writes=True):
    for name, (build, make_solver, iterations) in table.items():
        if not name.startswith(f"version-{FORMAT}-"):
            continue
        solver, path = make_solver(build()[0]), observe.checkpoint(name)
        expected = observe.reported(solver.solve(tol=0, niter=iterations, record=RECORD, checkpoint=path))
        if isinstance(solver, pdba.PDBA):
            expected["next"] = observe.next_iterates(solver, 10)
        if writes:
            np.savez_compressed(observe.expected_file(name), **expected)
            if path.stat().st_size > 50_000:
                compress(path)


def write_result():
    result = pdba.solve(two_unknowns()[0], tol=1e-8, record=RECORD)
    (FOLDER / "result.pickle").write_bytes(pickle.dumps(result))
    np.savez_compressed(FOLDER / "result.expected.npz", **observe.reported(result))


def write_problem():
    problem = pdba.Problem(pdba.prox.Equals(np.ones(3)), [pdba.prox.Quantile()], [np.triu(np.ones((3, 3)))])
    (FOLDER / "problem.pickle").write_bytes(pickle.dumps((problem, pdba.Resolvent(np.minimum))))


def write_named_pickles():
    """A problem with every public kind of term, and a result with tuned steps and hidden duals."""
    result = pdba.solve(rewritten()[0], tol=1e-8, metric="diagonal")
    (FOLDER / "named.pickle").write_bytes(pickle.dumps((named_terms()[0], result)))


def write_iterates():
    runs = {}
    for name, (build, memory) in PDBA_RUNS.items():
        runs[name], compiled = (
            observe.first_iterates(build()[0], memory, way) for way in ("numpy", "compiled")
        )
        print(f"{name}: the backends differ by {abs(runs[name] - compiled).max() / abs(compiled).max():.0e}")
    np.savez_compressed(FOLDER / "pdba-iterates.npz", **runs)


def public_names():
    for name in pdba.__all__:
        member = getattr(pdba, name)
        yield from [f"{name}.{each}" for each in member.__all__] if inspect.ismodule(member) else [name]


def is_ours(function):
    return inspect.isfunction(function) and function.__module__.startswith("pdba_ops")


def write_signatures():
    documented = set(re.findall(r"`(?:\w+\.)?(\w+)\(", (RELEASE / "docs/api.md").read_text()))
    signatures = {}
    for name in public_names():
        member = observe.resolve(name)
        if not inspect.isclass(member):
            signatures[name] = observe.parameters(member)
        elif issubclass(member, enum.Enum | Exception) or not is_ours(member.__init__):
            signatures[name] = None
        else:
            signatures[name] = observe.parameters(member)
        methods = documented | {"prox", "proxdual", "grad", "pieces", "__call__"}
        for method in sorted(methods) if inspect.isclass(member) else ():
            function = getattr(member, method, None)
            if is_ours(getattr(function, "__func__", function)):
                signatures[f"{name}.{method}"] = observe.parameters(function)
    lines = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in signatures.items())
    (FOLDER / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_manual():
    for page in [RELEASE / "README.md", *RELEASE.glob("docs/*.md")]:
        if blocks := re.findall(r"^```py(?:thon)?\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
            (FOLDER / "manual" / f"{page.stem}.txt").write_text("\n".join(blocks))


if __name__ == "__main__":
    if HERE.is_relative_to(RELEASE):
        sys.exit(__doc__)
    if sys.argv[1:] == ["mpi"]:
        from mpi4py import MPI

        write_checkpoints(MPI_CHECKPOINTS, writes=MPI.COMM_WORLD.rank == 0)
    else:
        (FOLDER / "manual").mkdir(parents=True)  # files that are there must not be written again
        write_checkpoints(CHECKPOINTS)
        write_result()
        write_problem()
        (write_iterates if FORMAT == 1 else write_named_pickles)()
        write_signatures()
        write_manual()
