"""From users' rows to the per-vertex statistics of a fit. Private; it imports no estimator."""
