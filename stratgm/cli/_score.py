"""``stratgm score``: how well a saved model fits a table.

A model with a target scores by a measure of its own, such as R squared, so its mean log-likelihood
is given as well.
"""

import math
from argparse import Namespace

from stratgm.cli._console import Console, UsageError
from stratgm.cli._data import Counts
from stratgm.cli._files import expanded, open_input
from stratgm.cli._large import open_large
from stratgm.cli._saved import SavedModel
from stratgm.cli._tuning import most_lags
from stratgm.cli._wording import library_call
from stratgm.estimators._contract import Internals


def score(args: Namespace, console: Console) -> None:
    saved = SavedModel.load(args.model)
    model, paths = saved.estimator, expanded(args.files)
    large = open_large(paths, args, saved.needs_all_rows(args))
    file = open_input(paths, args) if large is None else large.head
    if saved.kind.has_target and not (saved.roles.targets or args.target):
        raise UsageError(f"{args.model} does not name the column of its outcome; pass --target")
    roles, counts, sums = saved.roles_in(file, args, console), Counts(file.source), []
    for batch in [file] if large is None else large.batches(roles.used):
        data = saved.read(batch, roles, args, console, most_lags(saved.kind, model))
        if not counts.add(data):
            continue
        X = saved.matrix(data.frame[roles.variables])
        with library_call(console, file.source, data.lines.tolist()):
            if saved.kind.is_forecaster:
                value = likelihood = model.score(X, **data.arguments)
            else:
                sums.append(Internals(model).score_sums(X, **data.arguments))
    counts.check()
    if sums:
        with library_call(console, file.source):
            value, likelihood = Internals(model).scores(sums)
    if likelihood == -math.inf:
        console.warn("the model gives some row no chance, as it does a class that it never saw")
    metric = saved.kind.metric if saved.kind.has_target else "log_likelihood"
    facts = {"metric": metric, "score": value}
    if saved.kind.has_target or console.as_json:
        facts["log_likelihood"] = likelihood
    console.result({"model": saved.kind.name, **vars(counts), **facts})
