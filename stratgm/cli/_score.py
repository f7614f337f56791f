"""``stratgm score``: how well a saved model fits a table.

A model with a target scores by a measure of its own, such as R squared, so its mean log-likelihood
is given as well.
"""

import math
from argparse import Namespace

from stratgm.cli._console import Console, UsageError
from stratgm.cli._files import expanded, open_input
from stratgm.cli._saved import SavedModel
from stratgm.cli._tuning import most_lags
from stratgm.cli._wording import library_call
from stratgm.estimators._contract import Internals


def score(args: Namespace, console: Console) -> None:
    saved = SavedModel.load(args.model)
    model, file = saved.estimator, open_input(expanded(args.files), args)
    if saved.kind.has_target and not (saved.roles.targets or args.target):
        raise UsageError(f"{args.model} does not name the column of its outcome; pass --target")
    roles = saved.roles_in(file, args, console)
    data = saved.read(file, roles, args, console, most_lags(saved.kind, model))
    X = saved.matrix(data.frame[roles.variables])
    with library_call(console, file.source, data.lines.tolist()):
        value = likelihood = model.score(X, **data.arguments)
        if saved.kind.has_target:
            likelihood = Internals(model).mean_log_likelihood(X, **data.arguments)
    if likelihood == -math.inf:
        console.warn("the model gives some row no chance, as it does a class that it never saw")
    metric = saved.kind.metric if saved.kind.has_target else "log_likelihood"
    facts = {"metric": metric, "score": value}
    if saved.kind.has_target or console.as_json:
        facts["log_likelihood"] = likelihood
    console.result({"model": saved.kind.name, **data.counts(), **facts})
