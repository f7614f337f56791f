"""Links and differences at a stated error rate. `_estimator` has the steps in order."""
