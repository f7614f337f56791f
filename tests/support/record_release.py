"""Record what a release stores and answers, so that every later one can be held to it.

    PYTHONPATH=<the released code> python tests/support/record_release.py <number>

writes tests/storage/data/release-<number>, and never replaces a file. For each case that is a model
file, a pickle, and the answers of every public attribute and method (see `recorded`); and for each
model and coupling, the checkpoint of a fit that was stopped shortly before it converged. With
"interim" for the number, it records only the cases in INTERIM, which came after the last release.
"""

import lzma
import pickle
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import recorded
import zoo
from sklearn.exceptions import ConvergenceWarning

import stratgm

PLAIN, GROUPED = "rows[list('wxyz')]", "rows[[*'wxyz', 'group']]"
PATH = "graphs.path(list('abcd')), by='group', strength=0.2"
WEAK = PATH.replace("0.2", "0.01")
PRODUCT = "graphs.product(group=graphs.path(list('abcd')), shift=graphs.cycle(3))"
COMPLEX = f"{GROUPED}.assign(w=rows.w + 1j * rows.real)"
LOWER = "zeros=~np.tri(4, dtype=bool)"


def case(kind, options="", X=GROUPED, y=None, graph=PATH):
    """The expressions for an estimator and for its inputs."""
    arguments = ", ".join(part for part in (graph, options) if part)
    inputs = {"X": X, "y": f"rows[{y!r}].to_numpy()" if y else "None"}
    return f"stratgm.Stratified{kind}({arguments})", inputs


def tuned(inner, options):
    return f"stratgm.Tuned({inner[0]}, {options})", inner[1]


MODELS = {
    "covariance": case("Covariance", "alpha=0.05"),
    "ar": case("AR", "alpha=0.05, lags=2"),
    "granger": case("Granger", "alpha=0.05, lags=2"),
    "spectral": case("Spectral", "alpha=0.05"),
    "sem": case("SEM", f"alpha=0.05, {LOWER}"),
    "squared": case("Regressor", "alpha=0.05", y="real"),
    "poisson": case("Regressor", "loss='poisson', alpha=0.02", y="count"),
    "huber": case("Regressor", "loss='huber', ridge=0.05", y="real"),
    "quantile": case("Regressor", "loss='quantile', quantile=0.7", y="real"),
    "logistic": case("Classifier", "alpha=0.02", y="binary"),
    "softmax": case("Classifier", "ridge=0.02", y="classes"),
    "distribution": case("Distribution"),
}
CASES = MODELS | {
    "tuned": tuned(MODELS["covariance"], "{'alpha': [0.01, 0.1]}, cv=2"),
    "discovery": (f"stratgm.NetworkDiscovery({case('Granger')[0]})", case("Granger")[1]),
    "forecaster": ("stratgm.CovarianceForecaster(bins=2)", {"X": f"{PLAIN} - 1", "y": "None"}),
    "binner": ("graphs.Binner(3)", {"X": f"{PLAIN} - 1", "y": "None"}),
    "covariance-array": case("Covariance", "alpha=0.1", f"{PLAIN}.to_numpy()", graph=""),
    "covariance-complex": case("Covariance", "alpha=0.05", COMPLEX),
    "covariance-product": case(
        "Covariance",
        "by=['group', 'shift'], strength={'group': 0.2, 'shift': 1.0}, trace=0.01",
        "rows[[*'wxy', 'group', 'shift']]",
        graph=PRODUCT,
    ),
    "covariance-eigen": case("Covariance", "coupling=stratgm.penalties.Eigen(2)"),
    "ar-uncoupled": case("AR", "alpha=0.05, coupling=None"),
    "granger-exog": case("Granger", "alpha=0.05, exog='z', exog_lags=1, fit_intercept=True"),
    "spectral-multitaper": case("Spectral", "alpha=0.05, method='multitaper', n_freqs=4"),
    "sem-refit": case("SEM", "paths='x ~ w; y ~ x + w; z ~ y', coupling='fused', refit=True"),
    "squared-no-intercept": case("Regressor", "fit_intercept=False", y=["real", "count"]),
    "categorical": case("Distribution", "family='categorical'", "rows[['colour', 'group']]"),
    "bernoulli": case("Distribution", "family='bernoulli'", "rows[['binary', 'group']]"),
    "rate": case("Distribution", "family='poisson'", "rows[['count', 'group']]"),
    "forecaster-array": (
        "stratgm.CovarianceForecaster(bins=2)",
        {"X": "rows[list('wx')].to_numpy() - 1", "y": "None"},
    ),
    "tuned-granger": tuned(case("Granger"), "{'alpha': [0.02, 0.2]}, criterion='bic'"),
    "tuned-classifier": tuned(case("Classifier", y="colour"), "{'ridge': [0.01, 1.0]}, cv=2"),
    "forecaster-dated": (
        "stratgm.CovarianceForecaster(by='real', bins=2, keep_builtin=True)",
        {
            "X": "(rows[[*'wx', 'real']] - 1).set_axis(pd.date_range('2020', periods=240))",
            "y": "None",
        },
    ),
    "forecaster-ragged": (
        "stratgm.CovarianceForecaster(assets=dict(zip('wxyz', 'aabb')), bins=2)",
        {"X": f"({PLAIN} - 1).mask(np.tri(240, 4, -60) - np.tri(240, 4, -70) > 0)", "y": "None"},
    ),
    "binner-calendar": (
        "graphs.Binner(3, period={'w': 2.0}, calendar='weekday')",
        {
            "X": "rows[['w']].assign(day=pd.date_range('2020', periods=240, tz='Asia/Tokyo'))",
            "y": "None",
        },
    ),
}
GAPS = f"{GROUPED}.mask(np.arange(1200).reshape(240, 5) % 35 % 11 == 0).assign(group=rows.group)"
GRADES = "pd.Categorical.from_codes(rows['classes'], ['low', 'mid', 'high'], ordered=True)"
SOME_PATHS = "paths='x ~ w; y ~ x + w; z ~ y'"
CASES |= {
    "covariance-latent": case("Covariance", "alpha=0.2, latent=0.1, latent_strength=0.5"),
    "covariance-tails": case("Covariance", "alpha=0.05, df=5, missing='model'", GAPS),
    "covariance-copula": case(
        "Covariance", "alpha=0.05, copula=True, missing='model'", f"{GAPS}.assign(z={GRADES})"
    ),
    "covariance-blocks": case(
        "Covariance", "alpha=0.05, blocks=list('ppqr'), missing='drop'", GAPS
    ),
    "sem-gaps": case("SEM", f"{SOME_PATHS}, missing='model', refit=True", GAPS),
    "ising": case("Ising", "alpha=0.02", f"({PLAIN} > 1.2).assign(group=rows.group)"),
    "discovery-covariance": (f"stratgm.NetworkDiscovery({case('Covariance')[0]})", case("")[1]),
    "tuned-ebic": tuned(MODELS["covariance"], "{'alpha': [0.01, 0.1]}, criterion='ebic'"),
}
INTERIM = {}
CASES |= INTERIM
REFUSED = {
    **dict.fromkeys(("tuned", "tuned-granger", "tuned-classifier"), ("fit_covariances",)),
    "covariance-complex": ("impute",),
    "covariance-tails": ("fit_covariances",),
    "covariance-copula": ("fit_covariances", "conditional"),
}
WARM = ("covariance", "ar", "ar-uncoupled", "granger", "spectral", "sem", "squared", "logistic")
for name in (*WARM, "distribution"):
    CASES[f"{name}-warm"] = f"{CASES[name][0]}.set_params(warm_start=True)", CASES[name][1]

# A Gaussian mean is found within three iterations, which leaves nothing to resume.
ITERATED = MODELS | {
    "distribution": case(
        "Distribution", "family='categorical'", "rows[['colour', 'group']]", graph=WEAK
    )
}
COUPLINGS = {name: repr(name) for name in ("laplacian", "fused", "network", "group")}
COUPLINGS |= {"none": "None", "eigen": "stratgm.penalties.Eigen(2)"}

LABEL, OTHER = "model.vertices_[-1]", "model.vertices_[0]"
SOME = "X[50:70]"  # spans two vertices
ONE = "X[-12:].drop(columns='group')"  # a recording at the last vertex
AHEAD = "X[-3:].set_axis(X.index[-3:] + 3 * (X.index[1] - X.index[0]))"
# Each method is asked those of its questions that apply to the model, and at least one must.
QUESTIONS = {
    "alpha_max": ["model.alpha_max(X)"],
    "at": [f"model.at({LABEL})"],
    "compare": [f"model.compare({OTHER}, {LABEL})"],
    "conditional": [f"model.conditional({SOME}, observed=model.variables_[:2])"],
    "conditional_probability": [f"model.conditional_probability({SOME})"],
    "difference_table": [f"model.difference_table({OTHER}, {LABEL})"],
    "permutation_test": [f"model.permutation_test(X, {OTHER}, {LABEL}, n_permutations=9).p_value"],
    **dict.fromkeys(("common_table", "particular_table"), ["model.{}()"]),
    "impute": [f"model.impute({SOME}.assign(x=np.nan))", "model.impute(X[:5] * [1, np.nan, 1, 1])"],
    "invariance_table": ["model.invariance_table()"],
    "precision_csr": [f"model.precision_csr({LABEL}).toarray()"],
    "fit": [
        "copy(model).fit(X, y).objective_",
        "copy(model).fit(X, y).best_params_",
        "copy(model).fit(X, y).bin_edges_",
        "copy(model).fit(X, y).probability_",
    ],
    "fit_covariances": [
        "copy(model).fit_covariances(model.covariance_, model.counts_, "
        "variables=model.variables_).objective_",
        "copy(model).fit_covariances(model.best_estimator_.covariance_, "
        "model.best_estimator_.counts_).best_params_",
    ],
    "fit_transform": [f"copy(model).fit_transform({SOME})"],
    "forecast": [
        f"model.forecast({ONE}, 3, label={LABEL}, return_covariance=True)",
        f"model.forecast({ONE}, 3, label={LABEL}, exog=np.ones((3, 1)))",
        "model.forecast(5)",
    ],
    "iter_predict": ["list(model.iter_predict(X[:5]))"],
    "predict_risk": ["model.predict_risk(X[:5], np.ones(len(model.variables_)))"],
    "risk": ["model.risk(np.ones(len(model.variables_)), horizon=5)"],
    "in_band": ["model.in_band((0.1, 0.3)).topology()", "model.in_band((0.1, 0.3)).link_table()"],
    "link_table": ["model.link_table()", "model.link_table(threshold=0.1)"],
    "log_likelihoods": [f"model.log_likelihoods({ONE})"],
    "network": [f"model.network({LABEL})"],
    "refit": ["model.refit()", "model.refit(threshold=0.05, keep_fused=True).coef_"],
    "sample": [f"model.sample(3, strata={LABEL}, random_state=0)"],
    "score": ["model.score(X, y)"],
    "simulate": [
        f"model.simulate(4, label={LABEL}, random_state=0)",
        f"model.simulate(4, label={LABEL}, random_state=0, exog=np.ones((4, 1)))",
    ],
    "topology": ["model.topology()", "model.topology(threshold=0.1)"],
    "update": [
        "copy(model).update(np.asarray(X)[-1])",
        f"copy(model).update({AHEAD})",
        f"copy(model).update({AHEAD}).predict(X[:5], restart=True)",
    ],
    **dict.fromkeys(("coherence", "partial_coherence", "spectrum"), ["model.{}(n_freqs=4)"]),
    **dict.fromkeys(
        ("coef_table", "effect_table", "get_feature_names_out", "mean_table", "summary"),
        ["model.{}()"],
    ),
    **dict.fromkeys(
        (
            *("decision_function", "mahalanobis", "predict", "predict_log_proba"),
            *("predict_proba", "residuals", "score_samples", "transform"),
        ),
        [f"model.{{}}({SOME})", "model.{}(X[:5])"],
    ),
}
for name in ("coherence", "partial_coherence", "spectrum"):
    QUESTIONS[name] = [*QUESTIONS[name], "model.{}(band=(0.2, 0.22))"]
SCIKIT_LEARNS = ("set_", "get_params", "get_metadata_routing")


def write_rows(path):
    X, strata, targets = zoo.data()
    colour = np.array(["red", "green", "blue"])[targets["classes"]]
    labels = {"group": strata, "shift": np.arange(len(X)) % 3, "colour": colour}
    np.savez_compressed(path, **dict(zip("wxyz", X.T, strict=True)), **labels, **targets)


def described(value):
    """A forecaster may fit its ``model_`` on demand, in a time that is no answer."""
    found = recorded.describe(value)
    if isinstance(value, stratgm.CovarianceForecaster):
        del found["model_"]["history_"]["seconds"]
    return found


def answers(names, refused):
    found = {"model": described(names["model"])}
    for method in recorded.public_names(names["model"])[1]:
        if method.startswith(SCIKIT_LEARNS) or method in refused:
            continue
        errors = []
        for question in (template.format(method) for template in QUESTIONS[method]):
            try:
                found[question] = described(recorded.ask(question, names))
            except (AttributeError, KeyError, TypeError, ValueError) as error:
                errors.append(error)
        if len(errors) == len(QUESTIONS[method]):
            raise ExceptionGroup(f"no question applies to {method}", errors)
    return found


def record_case(release, name, estimator, inputs):
    names = recorded.namespace(release, inputs)
    file = recorded.DATA / "version-1" / f"{name}.stratgm"
    if release.name == "release-1" and file.exists():  # release 1 came with some files
        model = stratgm.load(file)
    else:
        model = recorded.ask(f"{estimator}.fit(X, y)", names)
        stratgm.save(model, file := release / f"{name}.stratgm")
    (release / f"{name}.pickle.xz").write_bytes(lzma.compress(pickle.dumps(model)))
    record = {
        "estimator": estimator,
        "inputs": inputs,
        "file": file.relative_to(recorded.DATA).as_posix(),
        "random_stream": recorded.random_stream(),
        "answers": answers(names | {"model": stratgm.load(file)}, REFUSED.get(name, ())),
    }
    recorded.write(release / f"{name}.json.xz", record)
    if name == "sem-refit":
        (release / "path-summary.pickle.xz").write_bytes(
            lzma.compress(pickle.dumps(model.summary()))
        )


def record_checkpoints(release, scratch):
    records = {}
    for name, (estimator, inputs) in ITERATED.items():
        names = recorded.namespace(release, inputs)
        for coupling, value in COUPLINGS.items():
            if (name, coupling) == ("distribution", "group"):  # it has no links
                continue
            # Without any penalty, uncoupled vertices are solved in one step.
            ridge = ", ridge=0.05" if name in ("quantile", "distribution") else ""
            expression = f"{estimator}.set_params(coupling={value}, tol=1e-9{ridge})"
            key, data = f"{name}-{coupling}", (names["X"], names["y"])
            cold = eval(expression, names).set_params(checkpoint=scratch / f"{key}.cold").fit(*data)
            stop = {"max_iter": max(1, cold.n_iter_ - 2), "checkpoint": scratch / key}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                eval(expression, names).set_params(**stop).fit(*data)
            records[key] = {"estimator": expression, "inputs": inputs}
            records[key] |= {"objective": cold.objective_, "n_iter": cold.n_iter_}
    with zipfile.ZipFile(release / "checkpoints.zip", "x", zipfile.ZIP_DEFLATED) as archive:
        for key in records:
            archive.write(scratch / key, key)
    recorded.write(release / "checkpoints.index.xz", records)


if __name__ == "__main__":
    is_interim = sys.argv[1] == "interim"
    release = recorded.INTERIM if is_interim else recorded.DATA / f"release-{int(sys.argv[1])}"
    print(f"recording {stratgm.__file__} in {release}")
    release.mkdir(exist_ok=True)
    if not (release / "rows.npz").exists():
        write_rows(release / "rows.npz")
    for name, (estimator, inputs) in (INTERIM if is_interim else CASES).items():
        if not (release / f"{name}.json.xz").exists():
            print(name, flush=True)
            record_case(release, name, estimator, inputs)
    if not is_interim and not (release / "checkpoints.zip").exists():
        with tempfile.TemporaryDirectory() as scratch:
            record_checkpoints(release, Path(scratch))
