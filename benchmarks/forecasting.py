"""Walk-forward losses of CovarianceForecaster, with default settings, on three sets of returns.

    python benchmarks/forecasting.py [SECTORS_CSV] [--earlier]

The stocks and factors ship in skfolio. SECTORS_CSV is examples/data/sectors_data.csv of
github.com/cvxgrp/strat_models: dates, then the percent returns of nine sector funds.

The years from 2016 on are judged. With --earlier they are removed before anything is computed,
and the last part of what remains is judged: use that to compare settings.
"""

import argparse
import time

import numpy as np
import pandas as pd
from skfolio.datasets import load_factors_dataset, load_sp500_dataset

import stratgm

CUT = "2016-01-01"
EARLIER_CUTS = {"stocks": "2000-01-01", "factors": "2015-01-01", "sectors": "2006-01-01"}
BLOCK = 63  # rows; losses this far apart are taken to be independent


def load(sectors_path: str | None) -> dict[str, pd.DataFrame]:
    prices = {"stocks": load_sp500_dataset(), "factors": load_factors_dataset()}
    returns = {name: 100 * np.log(table).diff().iloc[1:] for name, table in prices.items()}
    if sectors_path is not None:
        sectors = pd.read_csv(sectors_path, index_col=0, parse_dates=True).iloc[:, :9]
        if (repeated := sectors.index.duplicated()).any():
            print(f"sectors: left out {repeated.sum()} rows that repeat a date")
        returns["sectors"] = sectors[~repeated]
    return returns


def standard_error(differences: pd.Series) -> float:
    """Of the mean, from the means of blocks of consecutive rows."""
    blocks = np.array_split(differences.to_numpy(), max(2, len(differences) // BLOCK))
    return np.std([block.mean() for block in blocks], ddof=1) / np.sqrt(len(blocks))


def report(name: str, returns: pd.DataFrame, start: str, refit_every: int | None) -> None:
    began = time.process_time()
    result = stratgm.walk_forward(returns, start=start, refit_every=refit_every)
    seconds = time.process_time() - began
    gain = result.losses["iterated EWMA"] - result.losses["forecaster"]
    by_year = gain.groupby(gain.index.year).mean()
    fits = "fitted once" if refit_every is None else f"refitted every {refit_every} rows"
    print(f"\n{name}, {by_year.index[0]} to {by_year.index[-1]}, {fits} ({seconds:.1f} s of CPU)")
    print(result)
    print(
        f"gain over iterated EWMA {gain.mean():.3f} (standard error {standard_error(gain):.3f}), "
        f"ahead in {(by_year > 0).sum()} of {len(by_year)} years"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sectors", nargs="?", metavar="SECTORS_CSV")
    parser.add_argument("--earlier", action="store_true", help="use only the years before 2016")
    arguments = parser.parse_args()
    for name, returns in load(arguments.sectors).items():
        start = CUT
        if arguments.earlier:
            returns, start = returns[returns.index < CUT], EARLIER_CUTS[name]
        for refit_every in (None, 250):
            report(name, returns, start, refit_every)
    if arguments.sectors is None:
        print("\nThe sector returns were left out; give their CSV file as an argument.")


if __name__ == "__main__":
    main()
