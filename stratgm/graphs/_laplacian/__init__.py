"""Solving (L + diag(shifts)) Z = B, where L is the Laplacian of a graph.

A fit solves such a system in every iteration, on one graph but with changing values, and no
method is fastest on all graphs. `LaplacianSystems` therefore analyses the graph once and chooses:

- `_factorization`, a sparse factor, wherever it stays sparse: small graphs, paths and trees;
- `_kronecker`, the factors' eigenvectors, for large products such as grids;
- `_diagonal`, for dense graphs and expanders, which are well conditioned as they are;
- `_multigrid` for the rest.

A method that is not exact for the given values preconditions `_conjugate_gradients`.
"""

from stratgm.graphs._laplacian._systems import LaplacianSystems

__all__ = ["LaplacianSystems"]
