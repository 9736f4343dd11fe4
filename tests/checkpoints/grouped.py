"""Problems whose vectors release 0.1.0 saved group by group. Run with that release, this writes their files."""

from pathlib import Path

import numpy as np
import pylops
import pyproximal as pp
import scipy.sparse

import pdba_ops as pdba

HERE = Path(__file__).parent
RANDOM = np.random.RandomState(0)
REAL, IMAGINARY = RANDOM.standard_normal((2, 12, 9))
SCALES = 10.0 ** -(np.arange(9) * 3 % 4)
# Name: the operators, and the dtypes of x and of each y.
CASES = {
    "real-unknown": ([(REAL + 1j * IMAGINARY) * SCALES, pylops.Identity(9)], "d", "DD"),
    "single": ([REAL * SCALES, pylops.Diagonal(SCALES)], "f", "ff"),
    "sparse": ([scipy.sparse.csc_array(REAL.T * SCALES[:, None])], "D", "D"),
}


def build(name):
    """The problem, and a start whose entries all differ."""
    operators, x_type, y_types = CASES[name]
    x0 = np.arange(operators[0].shape[1], dtype=x_type)
    y0 = [-np.arange(each.shape[0], dtype=dtype) for each, dtype in zip(operators, y_types, strict=True)]
    return pdba.Problem(pp.L1(), [pp.L2()] * len(operators), operators), x0, y0


def path(name):
    return HERE / f"version-1-grouped-{name}.npz"


if __name__ == "__main__":
    for name in CASES:
        problem, x0, y0 = build(name)
        solver = pdba.ProjectiveSplitting(problem, nearest=True)
        solver.setup(x0, y0)
        solver.save(path(name))
