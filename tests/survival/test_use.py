"""Survival data as people bring it, the errors, the estimator and the picture."""

import datetime
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from samples import N, close
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from studies import study

import alojax
from alojax import losses, plot, predict_survival, regularizers, survival
from alojax.sklearn import ALOSurvival

X, Y = study()
LABELS = np.array(["a", "b"])[np.arange(N) % 2]
MODEL = losses.cox(), regularizers.l1(), [6.0, 2.0]


def fit(y=Y, **options):
    return alojax.fit_path(X, y, *MODEL, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: survival([1, -2], [1, 0]), "time must not be negative.*index 1"),
        (lambda: survival([1, None], [1, 0]), "time must not hold NaN or missing"),
        (lambda: survival(pd.to_timedelta([1, None], "D"), [1, 0]), "time must not hold NaN or missing"),
        (lambda: survival(pd.to_datetime(["2020-01-01"]), [1]), "time holds dates"),
        (lambda: survival([1, 2], [1, 2]), "coded 1 and 2"),
        (lambda: survival([1, 2], [0, 3]), "event must be 0"),
        (lambda: survival([1, 2], [1]), "event has 1 entries"),
        (lambda: survival([1, 2], [1, 0], start=[0, 2]), "start must be less than time.*index 1"),
        (lambda: survival([1], [1], start=pd.to_timedelta([0], "D")), "one unit"),
        (lambda: losses.cox("exact"), "ties must be one of"),
        (lambda: fit(survival(Y.time, 0 * Y.time)), "no event"),
        (lambda: fit(weights=~Y.event), "no event"),
        (lambda: fit(Y[1:]), "47 rows"),
        (lambda: fit(np.column_stack([Y.time, Y.event])), r"alojax.survival\(time, event\)"),
        (lambda: alojax.fit_path(X, Y, losses.squared(), *MODEL[1:]), "losses.cox"),
        (lambda: alojax.alo_path(X, Y, *MODEL, probes=8, key=jax.random.key(0)), "the Cox loss"),
        (lambda: alojax.predict_interval(alojax.left_out_models(X, Y, *MODEL[:2], 6, exact=True), X), "hazard"),
        (lambda: predict_survival(alojax.fit_path(X, Y.time, losses.squared(), *MODEL[1:]), X, [1]), "losses.cox"),
        (lambda: predict_survival(fit(), X, [1]), "index is needed"),
        (lambda: predict_survival(fit(), X, [1], index=2), "only 2"),
        (lambda: predict_survival(fit(), X, [-1], index=0), "times must not be negative"),
        (lambda: predict_survival(fit(), X, [1], index=0, strata="a"), "without strata"),
        (lambda: predict_survival(fit(survival(Y.time, Y.event, strata=LABELS)), X, [1], index=0), "strata is needed"),
        (lambda: predict_survival(fit(survival(Y.time, Y.event, strata=LABELS)), X, [1], index=0, strata="c"), "'c'"),
        (lambda: alojax.alo_path(X, Y, *MODEL, metric=alojax.metrics.squared_error), "censoring"),
        (lambda: ALOSurvival(losses.poisson()).fit(X, Y), "losses.cox"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_durations_frames_and_structured_arrays():
    want, days = fit(), [datetime.timedelta(days=day) for day in Y.time]
    structured = np.array(list(zip(Y.event, Y.time, strict=True)), [("dead", bool), ("days", float)])
    for y in (structured, survival(days, Y.event * 1), survival(pd.Series(days), pd.Series(Y.event, dtype="boolean"))):
        path = alojax.fit_path(pd.DataFrame(X), y, *MODEL)
        close(predict_survival(path, X, pd.to_timedelta([48], "h"), index=1), predict_survival(want, X, [2], index=1))


def test_a_metric_gets_the_survival_times():
    path = alojax.alo_path(X, Y, *MODEL, metric=lambda u, y: u * y.time * y.event, repair=False)
    close(path.risk, np.mean(path.predictions * Y.time * Y.event, axis=1))


def test_estimator():
    y = survival(Y.time, Y.event, strata=LABELS)
    model = pickle.loads(pickle.dumps(ALOSurvival(lambdas=[20.0, 4.0, 0.5]).fit(X, y)))
    path = alojax.alo_path(X, y, *MODEL[:2], [20.0, 4.0, 0.5])
    close(model.predict(X), alojax.predict(path, X)[alojax.select(path)])
    close(model.predict_survival(X, [1, 4], strata=LABELS), predict_survival(path, X, [1, 4], strata=LABELS))
    scores = cross_val_score(make_pipeline(StandardScaler(), model), X, y, cv=2, error_score="raise")
    assert scores.min() > 0.6


def test_picture():
    path = fit()
    ax = plot.survival(path, pd.DataFrame(X[:2], index=["Ann", "Bo"]), index=1)
    times, curve = ax.lines[1].get_data()
    close(curve, predict_survival(path, X[1:2], times, index=1)[0])
    assert curve[0] == 1 and [text.get_text() for text in ax.get_legend().get_texts()] == ["Ann", "Bo"]
