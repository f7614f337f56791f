"""The fit that model selection hands back."""

import warnings
from typing import Any

from sklearn.base import clone

from stratgm.selection._fitting import is_shrunk, refit, support_of
from stratgm.selection._structure import Structure
from stratgm.selection._study import Study, Trial


def final_fit(study: Study, best: Trial) -> Any:
    """A new estimator with the trial's options, fitted to all rows at its own ``tol``."""
    data, options = study.design.data, study.options(best.point)
    model = clone(data.model(options))
    summary = model._summarize(*data.read(model))
    support = best.outcomes[0].support
    if study.job.relax and study.design.splits is not None:
        # Each fold had its own topology, so find that of all rows.
        problem = model._problem(summary)
        found = clone(model).set_params(warm_start=True, checkpoint=None)  # that is the refit's
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the refit warns of whatever still applies
            theta = found._fit_problem(problem, summary)._solution.theta
        structure = Structure.of(theta, problem)
        support = support_of(found, problem, structure) if is_shrunk(found, problem) else None
    if support is None:
        return model._fit_summary(summary)
    if support.structure is None:
        return model.set_params(**support.options)._fit_summary(summary)
    alpha = model.alpha
    refit(model, summary, support)
    return model.set_params(alpha=alpha)
