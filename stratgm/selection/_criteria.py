"""The information criteria. Lower is better.

The small-sample corrections were derived for one regression, in which every parameter uses up a
row. The papers on network models apply them as they are, which fails once the parameters of all
equations outnumber the rows. In a system a row serves every equation, and the corrections below
are those of Hurvich and Tsai (1993) and Seghouane (2006) for that. With one equation they are the
usual ones.
"""

import math

from scipy.special import digamma

CRITERIA = ("aic", "aicc", "bic", "ebic", "kic", "kicc")


def criteria(
    log_likelihood: float,
    freedom: float,
    n_samples: float,
    search_cost: float,
    n_equations: int = 1,
    n_variances: float = 1.0,
) -> dict[str, float]:
    """All criteria of a model with ``freedom`` parameters.

    ``n_variances`` of them are variances or covariances, and ``search_cost`` is what the extended
    BIC adds to the BIC. The corrected criteria are infinite where there are too few samples.
    """
    deviance, spare = -2.0 * log_likelihood, n_samples - (freedom + n_variances) / n_equations
    aicc = kicc = math.inf
    if spare > 0:
        aicc = deviance + 2 * freedom * n_samples / spare
        left = n_samples - freedom / n_equations + 1
        backward = math.log(n_samples / 2) - float(digamma(left / 2))
        kicc = aicc + n_samples * n_equations * backward
    bic = deviance + freedom * math.log(n_samples)
    return {
        "aic": deviance + 2 * freedom,
        "aicc": aicc,
        "bic": bic,
        "ebic": bic + search_cost,
        "kic": deviance + 3 * freedom,
        "kicc": kicc,
    }
