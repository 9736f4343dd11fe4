"""The example and the code of docs/mpi.md."""

import contextlib
import importlib
import re
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pylops
import pyproximal

import pdba_ops as pdba
from tests.release.observations import HERE, RELEASES

from .tools import WORLD, close

ROOT = Path(__file__).parents[2]


def check_the_example(folder):
    with mock.patch("sys.path", [str(ROOT / "examples"), *sys.path]), contextlib.chdir(folder):
        example, dims = importlib.import_module("mpi_deblurring"), (9, 9, 9)
        results, deblur = [], example.deblur
        with mock.patch.object(
            example, "deblur", lambda *a, **k: results.append(deblur(*a, **k)) or results[0]
        ):
            example.main(9)
    WORLD.Barrier()
    assert (folder / "output" / "mpi_deblurring.png").exists()
    terms = [pyproximal.L2(b=example.scan(9, np.arange(9))), pyproximal.L21(3, example.WEIGHT)]
    operators = [example.blur_of_slices(dims), pylops.Gradient(dims, kind="forward")]
    expected = pdba.solve(pdba.Problem(pyproximal.Box(0, 1), terms, operators), tol=1e-3)
    assert results[0].converged
    close(results[0].x, expected.x, 1e-2)


def check_the_docs(folder):
    blocks = re.findall(
        r"^```py\n(.*?)^```", (ROOT / "docs" / "mpi.md").read_text(), re.DOTALL | re.MULTILINE
    )
    names = {}
    with contextlib.chdir(folder):
        exec("\n".join(blocks), names)
    assert names["result"].converged
    for release in RELEASES:
        with contextlib.chdir(folder):
            exec((HERE / release / "manual" / "mpi.txt").read_text(), released := {})
        assert released["result"].converged
