"""The information criteria. Lower is better."""

import math

from scipy.special import digamma

CRITERIA = ("aic", "aicc", "bic", "ebic", "kic", "kicc")


def criteria(
    log_likelihood: float, freedom: float, n_samples: float, search_cost: float
) -> dict[str, float]:
    """All criteria of a model with ``freedom`` parameters, noise variances among them.

    ``search_cost`` is what the extended BIC adds to the BIC. KICc is the exact form of Seghouane
    and Bekara (2004), whose k counts the parameters but one, the variance. The corrected
    criteria are infinite where there are too few samples for them.
    """
    deviance, spare = -2.0 * log_likelihood, n_samples - freedom - 1
    aicc = kicc = math.inf
    if spare > 0:
        aicc = deviance + 2 * freedom * n_samples / spare
        kicc = aicc + n_samples * (math.log(n_samples / 2) - float(digamma(spare / 2 + 1)))
    bic = deviance + freedom * math.log(n_samples)
    return {
        "aic": deviance + 2 * freedom,
        "aicc": aicc,
        "bic": bic,
        "ebic": bic + search_cost,
        "kic": deviance + 3 * freedom,
        "kicc": kicc,
    }
