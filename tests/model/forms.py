"""A problem's form, without a solver."""

import numpy as np

import pdba_ops as pdba
from pdba_ops.model.lowering import lower
from pdba_ops.model.spaces import read_starts
from pdba_ops.team import Team


def form_of(f, g=None, L=None, x0=None, stock_products=False):
    problem = pdba.Problem(f, g, L)
    starts = read_starts(x0, problem._f, "x0"), read_starts(None, problem._g, "y0")
    return lower(problem, *starts, Team(), stock_products=stock_products)


def dense(linear):
    return np.array([linear.forward(column).copy() for column in np.eye(linear.shape[1])]).T
