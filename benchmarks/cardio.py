"""Cardiovascular disease by sex and year of age: stratified, pooled and separate models.

    python benchmarks/cardio.py PATH/cardio_train.csv

The file is in the examples/data folder of github.com/cvxgrp/strat_models. A seeded shuffle keeps
20% of the rows for validation and 20% for the test. Each method picks its penalties on the
validation rows. Seconds are for one fit with those penalties, on one thread.
"""

import argparse
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from _measure import median_seconds
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from threadpoolctl import threadpool_limits

from stratgm import StratifiedClassifier, graphs

# The file has typing errors, such as a blood pressure of 16,020.
PLAUSIBLE = {"height": (130, 210), "weight": (35, 200), "ap_hi": (80, 220), "ap_lo": (40, 140)}
BY = ["sex", "age"]


def read(path):
    """The standardised features, the strata and the outcome."""
    table = pd.read_csv(path, sep=";")
    features = table[["smoke", "alco", "active"]].astype(float)
    for name, limits in PLAUSIBLE.items():
        features[name] = table[name].clip(*limits)
    for name, level in product(["cholesterol", "gluc"], [2, 3]):
        features[f"{name}_{level}"] = 1.0 * (table[name] == level)
    features = (features - features.mean()) / features.std()
    return features.assign(sex=table["gender"], age=(table["age"] / 365.25).astype(int)), table[
        "cardio"
    ]


def logistic(X, y, C):
    return LogisticRegression(C=C, solver="newton-cholesky").fit(X, y)


def pooled(X, y, C, with_strata=False):
    def design(rows):
        features = rows.drop(columns=BY)
        return np.c_[features, rows["sex"], (rows["age"] - 53) / 7] if with_strata else features

    model = logistic(design(X), y, C)
    return lambda rows: model.predict_proba(design(rows))[:, 1]


def separate(X, y, C):
    """A stratum that lacks one of the classes gets the overall rate."""
    features, outcomes = X.drop(columns=BY).to_numpy(), y.to_numpy()
    models = {
        label: logistic(features[rows], outcomes[rows], C)
        for label, rows in X.groupby(BY).indices.items()
        if np.ptp(outcomes[rows])
    }

    def predict(new):
        chances, features = np.full(len(new), y.mean()), new.drop(columns=BY).to_numpy()
        for label, rows in new.groupby(BY).indices.items():
            if label in models:
                chances[rows] = models[label].predict_proba(features[rows])[:, 1]
        return chances

    return predict


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="the file cardio_train.csv")
    X, y = read(parser.parse_args().path)
    ages = range(X["age"].min(), X["age"].max() + 1)
    graph = graphs.product(sex=graphs.complete([1, 2]), age=graphs.path(ages))

    def stratified(X, y, sex, age):
        model = StratifiedClassifier(graph, by=BY, strength={"sex": sex, "age": age}, n_jobs=1)
        model.fit(X, y)
        return lambda rows: model.predict_proba(rows)[:, 1]

    by_c = [{"C": C} for C in (0.01, 0.1, 1, 10)]
    by_strength = [
        {"sex": s, "age": a} for s, a in product([0.03, 0.3, 3, 30], [0.03, 0.1, 0.3, 1, 3, 10])
    ]
    methods = {
        "pooled": (pooled, by_c),
        "pooled, with sex and age": (lambda X, y, C: pooled(X, y, C, with_strata=True), by_c),
        "separate": (separate, by_c),
        "stratified": (stratified, by_strength),
    }
    order = np.random.default_rng(0).permutation(len(X))
    test, validation, training = np.split(order, [len(X) // 5, 2 * len(X) // 5])
    for rows in (training, training[: len(training) // 10]):
        print(f"\n{len(rows):,} training rows, {len(graph)} strata")
        print(f"{'':26}{'test log loss':>14}{'seconds':>9}{'/ pooled':>10}  penalties")
        data, unit = (X.iloc[rows], y.iloc[rows]), None
        for name, (fit, grid) in methods.items():
            fits = [fit(*data, **options) for options in grid]
            best = np.argmin([log_loss(y.iloc[validation], f(X.iloc[validation])) for f in fits])
            loss = log_loss(y.iloc[test], fits[best](X.iloc[test]))
            seconds = median_seconds(partial(fit, *data, **grid[best]))
            unit = unit or seconds
            print(f"{name:26}{loss:14.4f}{seconds:9.3f}{seconds / unit:10.1f}  {grid[best]}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
