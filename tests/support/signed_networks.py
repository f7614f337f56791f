"""Two classes of series with known links: a drives b in both, and holds c back in the second."""

import numpy as np
import pandas as pd


def two_classes(names="abcd", groups=("control", "patient"), n_rows=600):
    X = np.random.default_rng(0).normal(size=(2, n_rows, 4))
    X[:, 1:, 1] += 0.6 * X[:, :-1, 0]
    X[1, 1:, 2] -= 0.4 * X[1, :-1, 0]
    frame = pd.DataFrame(X.reshape(-1, 4), columns=list(names))
    return frame.assign(group=np.repeat(groups, n_rows))
