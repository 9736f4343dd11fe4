"""Random problems in awkward units, solved by pdba_ops and judged by cvxpy.

Each problem is drawn in centred and scaled variables, where cvxpy is reliable. The solver gets the same problem
with baselines and units added. To look at one::

    case = generate(seed)
    result = pdba_ops.solve(case.problem(), case.start())
    print(case, judge(case, result))
"""

from .cases import MODES, Case
from .generating import generate
from .judging import Verdict, judge, solve
from .oracle import optimum

__all__ = ["MODES", "Case", "Verdict", "generate", "judge", "optimum", "solve"]
