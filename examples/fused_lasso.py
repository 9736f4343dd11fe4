"""Find the bands of a spectrum that predict a response, from fewer samples than wavelengths."""

import numpy as np
import pylops
import pyproximal
from support import figures

import pdba_ops as pdba
from pdba_ops.plot import convergence

NOISE, SPARSITY, FUSION = 0.1, 0.02, 0.3


def sample(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return coefficients that are zero outside three bands, the spectra and the responses."""
    rng = np.random.default_rng(0)
    edges = [0.1, 0.2, 0.45, 0.5, 0.7, 0.85]
    truth = np.array([0, 1, 0, -1.5, 0, 0.6, 0])[np.digitize(np.arange(size) / size, edges)]
    spectra = rng.standard_normal((size // 3, size)) / np.sqrt(size // 3)
    return truth, spectra, rng.normal(spectra @ truth, NOISE)


def fit(spectra: np.ndarray, responses: np.ndarray, fusion: float = FUSION) -> pdba.Result:
    problem = pdba.Problem(
        pdba.prox.TV1D(fusion),  # as f, its exact prox makes the bands exactly flat
        [pyproximal.L2(b=responses), pyproximal.L1(SPARSITY)],
        [spectra, pylops.Identity(spectra.shape[1])],
    )
    return pdba.solve(problem, tol=1e-6)


def main(size: int = 600) -> None:
    truth, spectra, responses = sample(size)
    results = {"lasso": fit(spectra, responses, fusion=0), "fused lasso": fit(spectra, responses)}
    print(results["fused lasso"])
    figure, (left, right) = figures.panels(2, width=5.5)
    for (name, result), width in zip(results.items(), (0.5, 2), strict=True):
        left.plot(result.x, linewidth=width, label=name)
    left.plot(truth, "k--", linewidth=1, label="truth")
    left.set(xlabel="wavelength", ylabel="coefficient")
    left.legend()
    convergence(results, ax=right)
    figures.save_for(__file__, figure)


if __name__ == "__main__":
    main()
