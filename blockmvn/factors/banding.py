"""An order that narrows the band of a sparse matrix, and is the same on every machine."""

from typing import Any

import numpy as np

from blockmvn.tiles.grid import Array


def narrow_order(matrix: Any) -> Array:
    """Reverse Cuthill–McKee, for a symmetric matrix in CSR form. Ties go by position.

    SciPy's breaks them by a sort that differs between processors, and so would a seed's samples.
    """
    from scipy.sparse import csgraph, csr_array

    d, by_degree = matrix.shape[0], np.diff(matrix.indptr).argsort(kind="stable")
    graph = matrix[by_degree][:, by_degree]
    graph.sort_indices()
    parts = csgraph.connected_components(graph, directed=False)[1]
    starts = np.unique(parts, return_index=True)[1]
    # One search serves all parts, from a further variable that leads to the start of each.
    indices = np.append(graph.indices, starts).astype(graph.indices.dtype)
    pointers = np.append(graph.indptr, len(indices)).astype(graph.indices.dtype)
    joined = csr_array((np.ones(len(indices)), indices, pointers), (d + 1, d + 1))
    order = csgraph.breadth_first_order(joined, d, return_predecessors=False)[1:]
    return np.asarray(by_degree[order[starts[parts[order]].argsort(kind="stable")]][::-1], np.int64)
