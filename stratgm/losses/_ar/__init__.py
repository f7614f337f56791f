"""The autoregressive loss of Songsiri (2010), and the methods that evaluate it.

With C the covariance of p + 1 successive rows, and D and its adjoint T as in `LagPacking`,

    loss(y) = min of tr(C X) - log det X_00 over X >= 0 with D(X) = y.

Its value, its prox and the fit of a single vertex all minimise ``loss(y) + g(y)`` for a simple
g. The dual is to minimise ``phi(C + T(z)) + g*(z)``, where ``phi(V) = -log det W - n`` and W is
the Schur complement of V's trailing block. Where that block is positive definite, phi is smooth
and ``X = B'B`` has rank n: the relaxation is exact. Three methods share the work:

- `_gradient`: gradient steps on the dual. The cheapest, but for exact relaxations only.
- `_newton`: a barrier method on the dual. Indifferent to rank and conditioning, at a cost of d^3.
- `_splitting`: Douglas-Rachford on X. For any rank, where d is too large for Newton's method.

A whole fit falls back on an interior-point method first, for which `_curvature` gives Newton steps
without a dense Hessian.
"""
