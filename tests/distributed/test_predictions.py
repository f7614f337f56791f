"""Values by row, from a Ray Dataset to a Ray Dataset."""

import numpy as np
import pandas as pd
import pytest
import zoo

CASES = {
    "covariance": {"score_samples": ["log_likelihood"], "mahalanobis": ["mahalanobis"]},
    "squared": {"predict": ["predicted_y"]},
    "softmax": {"predict": ["predicted_y"], "predict_proba": [f"probability_{c}" for c in "012"]},
    "granger": {
        "score_samples": ["log_likelihood"],
        "residuals": [f"residual_{v}" for v in "pqrs"],
    },
}


def fitted(name):
    """A model, and shuffled rows for it with a gap and a column that it does not know."""
    model, X, y, strata = zoo.problem(name, by="group", missing="drop")
    frame = pd.DataFrame(X, columns=list("pqrs")).assign(group=strata)
    named = {"time": "day"} if model._reader_class.is_series else {}
    frame = frame.assign(day=np.arange(len(X))) if named else frame
    model.fit(frame, y, **named)
    frame.loc[7, "p"] = np.nan
    return model, frame.assign(key=np.arange(len(X))).sample(frac=1, random_state=0)


def as_dataset(frame):
    import ray.data

    return ray.data.from_pandas([frame[start::3].reset_index(drop=True) for start in range(3)])


@pytest.mark.parametrize("name", CASES)
def test_a_dataset_keeps_its_columns_and_gains_the_values(name, ray_session):
    model, frame = fitted(name)
    for method, columns in CASES[name].items():
        found = getattr(model, method)(as_dataset(frame)).to_pandas().sort_values("key")
        assert list(found.columns) == [*frame.columns, *columns]
        expected = getattr(model, method)(frame.sort_values("key"))
        values = found[columns].to_numpy(float, na_value=np.nan)
        np.testing.assert_allclose(values.reshape(expected.shape), expected)
        assert np.isnan(values[7]).all()


def test_mistakes_are_named_before_any_work(ray_session):
    model, frame = fitted("squared")
    with pytest.raises(ValueError, match="X has no column 'q'"):
        model.predict(as_dataset(frame.drop(columns="q")))
    with pytest.raises(ValueError, match="already has the column 'predicted_y'"):
        model.predict(as_dataset(frame.assign(predicted_y=0)))
    with pytest.raises(ValueError, match="predict takes no files"):
        model.predict("rows.parquet")
    with pytest.raises(ValueError, match="strata must be one of its columns"):
        model.predict(as_dataset(frame), strata=frame.group)
