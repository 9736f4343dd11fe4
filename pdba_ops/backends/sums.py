"""The columns of a cut's inner products, which come as a float64 array with a row for each block.

With ``d = p - a``, ``s = a* + L* b*``, ``e = v - b*`` and the factors ``E`` on a block's step:

=========== ============================ =========================
            primal block                 dual block
=========== ============================ =========================
CHANGE      sum |d|^2 / E                sum |e|^2 / E
DEPTH       Re <d, s>                    Re <e, b - L a>
RESIDUAL    sum E |s|^2                  sum E |b - L a|^2
POINT       sum |a|^2 / E                sum E |b|^2
SUBGRADIENT sum E |a*|^2                 sum |b*|^2 / E
COUPLED     sum_k sum E |L_k* b*_k|^2    0
STEP        the block's step             the block's step
=========== ============================ =========================

A dual block's DEPTH is taken as CHANGE / STEP, which holds where its prox is taken at the output.
"""

CHANGE, DEPTH, RESIDUAL, POINT, SUBGRADIENT, COUPLED, STEP = range(7)
COLUMNS = 7
