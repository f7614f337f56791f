"""The fit that model selection hands back."""

from sklearn.base import clone

from stratgm.estimators._base import StratifiedEstimator
from stratgm.estimators._contract import Internals
from stratgm.selection._fitting import Fit, is_shrunk, quiet, refit, support_of
from stratgm.selection._study import Study, Trial


def final_fit(study: Study, best: Trial) -> StratifiedEstimator:
    """A new estimator with the trial's options, fitted to all rows at its own ``tol``."""
    data, options = study.folding.data, study.options(best.point)
    model = clone(data.model(options))
    internals = Internals(model)
    summary = study.folding.for_last_fit(options)
    support = best.outcomes[0].support
    if study.job.relax and study.folding.has_folds:
        # Each fold had its own topology, so find that of all rows.
        finder = clone(model).set_params(checkpoint=None)  # that is the refit's
        with quiet():  # the refit warns of whatever still applies
            found = Fit.of(finder, internals.problem(summary), summary, None)
        support = support_of(found, found.structure()) if is_shrunk(found) else None
    if support is None or support.structure is None:
        model.set_params(**({} if support is None else support.options))
        internals.fit_summary(summary)
        return model
    alpha = model.alpha
    refit(model, summary, support)
    model.set_params(alpha=alpha)
    internals.write_store()
    return model
