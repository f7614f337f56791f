"""CovarianceForecaster beside its rivals: losses, portfolios, horizons, and what stratifying adds.

    python benchmarks/forecasting.py [FILE:START ...] [--speed FILE]

A FILE is a CSV table of dates and percent returns, whose complete rows are used. Every method is
fitted once to the rows before the date START, and judged on the others. Without a file, the 20
stocks that ship in skfolio are judged from 2016 on.

--speed times one fit to the first 1,000 rows, at 200 columns and at all, beside DCC's.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from stratgm import CovarianceForecaster, walk_forward
from stratgm.forecasting._measures import judge
from stratgm.forecasting._walk_forward._dcc import dcc

VARIANTS = {
    "no regimes": {"bins": 1},
    "no regimes, same coefficients": {"bins": 1, "asset_strength": 1e6},
    "no regimes, separate coefficients": {"bins": 1, "asset_strength": 1e-6},
}


def read(path: str) -> pd.DataFrame:
    return pd.read_csv(path, index_col=0, parse_dates=True)


def stocks() -> pd.DataFrame:
    from skfolio.datasets import load_sp500_dataset

    return 100 * np.log(load_sp500_dataset()).diff().iloc[1:]


def horizon_gains(returns: pd.DataFrame, start: str) -> dict[int, float]:
    """The fall in the loss of sums of h rows, from h times the forecast of one row."""
    model = CovarianceForecaster().fit(returns[returns.index < start])
    later = returns[returns.index >= start]
    daily, gains = model.predict(later), {}
    for h in (5, 21):
        sums = later.rolling(h).sum().to_numpy()[h:]
        scaled, own = (
            judge(S[:-h], sums).loss for S in (h * daily, model.predict(later, horizon=h))
        )
        gains[h] = round(float(np.mean(scaled - own)), 3)
    return gains


def report(name: str, whole: pd.DataFrame, start: str) -> None:
    returns = whole.dropna()
    judged = partial(walk_forward, returns, start=start, refit_every=None)
    result = judged(baselines=["CM-IEWMA", "DCC", "iterated EWMA"])
    print(f"\n{name}: {returns.shape[1]} columns from {start}\n{result}")
    for variant, options in VARIANTS.items():
        loss = judged(CovarianceForecaster(**options), baselines=[]).losses["forecaster"]
        print(f"{variant}: loss {(loss - result.losses['forecaster']).mean():+.3f}")
    if len(returns) < len(whole):
        losses = walk_forward(whole, start=start, refit_every=None, baselines=[]).losses
        loss = losses.loc[result.losses.index, "forecaster"].mean()
        print(f"with the rows that have blanks: loss {loss:.3f}")
    print(f"gain by horizon: {horizon_gains(returns, start)}", flush=True)


def speed(X: np.ndarray) -> None:
    began = time.process_time()
    CovarianceForecaster(n_jobs=1).fit(X)
    fitted = time.process_time()
    next(dcc(X, range(len(X) - 1, len(X)), X.var(axis=0)))
    own, rival = fitted - began, time.process_time() - fitted
    print(f"{X.shape[1]} columns: {own:.1f} s of CPU, {own / rival:.1f} times DCC's")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sets", nargs="*", metavar="FILE:START")
    parser.add_argument("--speed", metavar="FILE")
    arguments = parser.parse_args()
    for path, _, start in (text.rpartition(":") for text in arguments.sets):
        report(Path(path).name, read(path), start)
    if arguments.speed:
        X = read(arguments.speed).dropna().to_numpy()[:1000]
        CovarianceForecaster().fit(X[:200, :3])  # loads the kernels
        with threadpool_limits(1):
            speed(X[:, :200])
            speed(X)
    elif not arguments.sets:
        report("stocks", stocks(), "2016")


if __name__ == "__main__":
    main()
