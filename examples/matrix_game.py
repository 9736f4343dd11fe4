"""Solve the silent duel, a zero-sum game: a monotone inclusion that minimises nothing.

Two players walk toward each other with one silent shot each, which hits with probability t at time t.
Mixed strategies z = (p, q) are an equilibrium when 0 is in N(z) + S z, where N is the normal cone of the two
simplices and S z = (-A q, A^T p). S is skew, so it is monotone, but it is no gradient.
"""

import numpy as np
import pyproximal
from support import figures

import pdba_ops as pdba
from pdba_ops.plot import convergence


def duel(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the times at which one may fire, and the row player's payoff A."""
    times = np.linspace(0, 1, size)
    mine, theirs = np.meshgrid(times, times, indexing="ij")
    return times, mine - theirs + np.sign(theirs - mine) * mine * theirs


def equilibrium(payoff: np.ndarray) -> pdba.Result:
    rows, columns = payoff.shape
    skew = np.block([[np.zeros((rows, rows)), -payoff], [payoff.T, np.zeros((columns, columns))]])
    # iS is Hermitian, and its eigenvectors give (I + tau S)^-1 for every tau.
    values, vectors = np.linalg.eigh(1j * skew)

    def resolvent(z: np.ndarray, tau: float) -> np.ndarray:
        return (vectors @ (vectors.conj().T @ z / (1 - 1j * tau * values))).real

    simplices = [pyproximal.Simplex(count, 1.0) for count in payoff.shape]
    problem = pdba.Problem(pyproximal.VStack(simplices, nn=[rows, columns]), pdba.Resolvent(resolvent))
    return pdba.solve(problem, x0=np.zeros(rows + columns), tol=1e-6)


def main(size: int = 61) -> None:
    times, payoff = duel(size)
    result = equilibrium(payoff)
    p, q = np.split(result.x, 2)
    print(result)
    print(f"By deviating, the players could gain {(payoff @ q).max() - (p @ payoff).min():.1e} in all.")
    figure, (left, right) = figures.panels(2, width=5)
    left.step(times, p.cumsum(), where="post", label=f"computed, {size} moments")
    left.plot(times, (9 - np.maximum(times, 1 / 3) ** -2) / 8, "k--", label="exact, continuous time")
    left.set(xlabel="time", ylabel="probability of having fired")
    left.legend()
    convergence(result, ax=right)
    figures.save_for(__file__, figure)


if __name__ == "__main__":
    main()
