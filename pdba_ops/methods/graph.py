"""Which blocks the operators join, and how strongly."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components


class Graph:
    """Its nodes are the blocks, primal ones first, and its edges carry the operators' norms.

    ``edges`` has a row (dual node, primal node, norm) for each operator.
    """

    def __init__(self, edges: np.ndarray, nodes: int) -> None:
        duals, primals, norms = edges[edges[:, 2] > 0].T
        self.nodes = nodes
        self.heads = np.concatenate([duals, primals]).astype(np.intp)
        self.tails = np.concatenate([primals, duals]).astype(np.intp)
        self.norms = np.concatenate([norms, norms])
        order = np.argsort(self.heads, kind="stable")
        starts = np.searchsorted(self.heads[order], np.arange(nodes + 1))
        self.matrix = scipy.sparse.csr_array((self.norms[order], self.tails[order], starts), (nodes, nodes))
        is_star = nodes == len(norms) + 1 and len(set(primals)) == 1 and len(set(duals)) == len(duals)
        self.component = np.zeros(nodes, np.intp) if is_star else connected_components(self.matrix)[1]

    def load(self, values: np.ndarray) -> np.ndarray:
        """For each node, the sum of its neighbours' values times the norms. Values may come in rows."""
        if values.ndim == 1:  # a fifth of the time on small graphs
            return np.bincount(self.heads, self.norms * values[self.tails], self.nodes).astype(float)
        return (self.matrix @ values.T).T

    def over_edges(self, extreme: np.ufunc, values: np.ndarray, default: float) -> np.ndarray:
        """For each node, the `numpy.maximum` or `numpy.minimum` of ``default`` and the values on its edges."""
        out = np.full(self.nodes, default, float)
        extreme.at(out, self.heads, values)
        return out

    def over_component(self, extreme: np.ufunc, values: np.ndarray, default: float) -> np.ndarray:
        """For each node, the same over the values of all the nodes that a chain of operators joins to it."""
        out = np.full(self.nodes, default, float)
        extreme.at(out, self.component, values)
        return out[self.component]
