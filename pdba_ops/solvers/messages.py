"""What each way of ending tells the user."""

from .result import Status

GO_ON = "To go on, solve again with start=result in place of x0 and y0, or call run() on the solver."
GO_ON_NEAREST = "To go on, solve again with start=result and the same x0, or call run() on the solver."
GO_ON_PDBA = "Call run() on the solver to go on."
_MESSAGES = {
    Status.CONVERGED: "The residuals, the constraints and the objective's error all meet tol={tol:g}.{detail}",
    Status.ITERATION_LIMIT: "Not converged: niter ran out {where}.{detail} Raise niter or tol. {go_on}",
    Status.TIME_LIMIT: "Not converged: time_limit ran out {where}.{detail} {go_on}",
    Status.STOPPED: "Not converged: the callback asked to stop {where}. {go_on}",
    Status.INTERRUPTED: "Not converged: interrupted {where}. {go_on}",
    Status.SMALL_STEP: "Not converged: the relative-step rule fired {where}. Leave out step_tol to certify x.",
    Status.PRECISION_LIMIT: "Not converged: tol={tol:g} is too fine for {precision} precision. Progress ended "
    "{where}.{detail} {cure}",
    Status.INFEASIBLE: "The problem is infeasible: no x meets all the constraints{detail}. Loosen one, or "
    "make it a penalty.",
    Status.UNBOUNDED: "The problem is unbounded: the objective falls without end along some direction{detail}. "
    "Add a bound or a penalty, and check the signs of linear terms.",
    Status.NO_SOLUTION: "The cuts have no point in common, so the problem has no Kuhn-Tucker point, or a "
    "memory rule cut it off. Run solve() to learn whether it is infeasible or unbounded.",
    Status.NOT_FINITE: "{detail} in iteration {next}, so x and y are the last good point. Check that term's "
    "data and domain.",
}


def message(
    status: Status, n: int, tol: float, worst: float, name: str, eps: float, detail: str, go_on: str = GO_ON
) -> str:
    """Word an end at iteration ``n``, where the term ``name`` has the ``worst`` residual."""
    single = eps > 1e-10
    precision = "float32" if single else "float64"
    cure = (
        "Raise tol, or use float64 for x0, the data and the operators."
        if single
        else "Raise tol, or take any large baseline off the data and the matrices' columns."
    )
    if status is Status.CONVERGED and tol == 0:
        return "The point is an exact solution."
    if status is Status.ITERATION_LIMIT and 0 < tol < 10 * eps:
        detail += f" tol={tol:g} is also too fine for {precision} precision."
    where = f"at iteration {n}" + (f", with a relative residual of {worst:.1e} at {name}" if n else "")
    return _MESSAGES[status].format(
        tol=tol, where=where, detail=detail, precision=precision, cure=cure, next=n + 1, go_on=go_on
    )
