"""Times, strata and records as people hold them give the clean input's result, or an error that names the cause."""

import datetime

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import strategies
from samples import N, close
from scipy.stats import rankdata
from sklearn.feature_selection import RFE, RFECV
from sklearn.model_selection import GridSearchCV
from studies import at_risk, ridge_fit, study

import alojax
from alojax import losses, metrics, plot, predict_survival, regularizers, survival
from alojax.sklearn import ALOSurvival

X, Y = study()
MODEL, UNIX, CODES = (losses.cox(), regularizers.ridge(), [2.0]), 1_700_000_000, np.arange(N) % 3
SEEDS = strategies.integers(0, 10**6)


def ranks(y):
    return rankdata(y.time if y.start is None else np.append(y.time, y.start))


def breslow(path, y, asked):
    """The curve of the first row, from the definition."""
    hazard = np.exp(X @ np.asarray(path.coef[0], float))
    steps = np.array([y.event[i] / hazard[at_risk(y, i)].sum() for i in range(N)])
    return np.exp(-hazard[0] * np.array([steps[y.time <= t].sum() for t in asked]))


@hypothesis.given(SEEDS, strategies.sampled_from([1e-9, 1.0, 1e9]), strategies.sampled_from([np.float64, np.float32]))
def test_differences_of_ages_tie_in_any_unit(seed, unit, dtype):
    rng = np.random.default_rng(seed)
    birth, start = rng.integers(400, 700, 60), rng.integers(0, 3, 60)
    time, event = start + rng.integers(1, 9, 60), rng.random(60) < 0.7
    ages = [(tenths / 10 * unit).astype(dtype) for tenths in (birth, birth + time, birth + start)]
    y = survival(ages[1] - ages[0], event, start=ages[2] - ages[0])
    assert np.array_equal(ranks(y), rankdata(np.append(time, start)))


@hypothesis.given(SEEDS, strategies.sampled_from(["clock", "never", "tail", "grid", "single"]))
def test_distinct_times_stay_distinct(seed, kind):
    rng = np.random.default_rng(seed)
    event, seconds = np.arange(200) % 4 > 0, rng.integers(1, 4000, 200) * 1.0
    time = {
        "clock": UNIX + seconds / 10,
        "never": np.where(event, UNIX + seconds, 2.5e11),
        "tail": np.exp(10 * rng.standard_normal(200)),
        "grid": np.append(np.arange(1.0, 200), 1e6).astype(np.float32)[::-1],
        "single": rng.exponential(size=200).astype(np.float32),
    }[kind]
    moved = survival(time, event).time != time
    # Float32 cannot tell one chance pair that lies far closer than all others from rounding.
    assert moved.sum() <= (kind == "single")


def test_rounded_follow_up_gives_the_fit_and_the_curves_of_the_true_one():
    entry = np.round(np.random.default_rng(0).uniform(40, 70, N), 1)
    noisy, asked = np.round(entry + Y.time / 10, 1) - entry, np.unique(Y.time)
    assert np.unique(noisy).size > asked.size
    path = alojax.fit_path(X, survival(noisy, Y.event), *MODEL)
    close(path.coef[0], ridge_fit(X, Y, 2.0, np.ones(N)))
    close(predict_survival(path, X[:1], asked / 10)[0], breslow(path, Y, asked))
    close(jax.jit(survival)(noisy, Y.event).time, survival(noisy, Y.event).time, 0)


def test_a_tiny_interval_stays_at_risk():
    y = survival([1.0 + 1e-12, 1.0, 2.0, 3.0], [1, 1, 1, 0], start=[1.0, 0.0, 0.0, 0.0])
    assert y.time[0] == y.time[1] and at_risk(y, 1).all()


@pytest.mark.parametrize("span", [1, 10**6])
def test_curves_on_a_unix_clock_without_float64(span):
    _, late = study(late=True)
    y = survival(UNIX + span * late.time, late.event, start=UNIX + span * late.start)
    asked = UNIX + (span * np.unique(late.time)[:, None] + [-1, 0]).ravel()
    with jax.enable_x64(False):
        path = alojax.fit_path(X, y, *MODEL)
        want = breslow(path, y, asked)
        close(predict_survival(path, X[:1], asked)[0], want, 1e-5)
        close(jax.jit(predict_survival)(path, X[:1], asked.astype(int))[0], want, 1e-5)
        ax = plot.survival(path, X[:1])
        assert np.isin(y.time, ax.lines[0].get_xdata()).all() and np.ptp(ax.get_xlim()) < 2 * np.ptp(y.time)
        # Through `jit` the times themselves become float32, in steps of 128 seconds.
        value, rebuilt = jax.jit(losses.cox()), jax.jit(lambda time, start: survival(time, y.event, start=start))
        for traced in (y, rebuilt(y.time.astype(int), y.start.astype(int))):
            close(value(X[:, 0], traced), losses.cox()(X[:, 0], late), 1e-5)
            assert metrics.discordance(X[:, 0], traced) == metrics.discordance(X[:, 0], late)
            assert jax.jit(lambda y: y.valid(np.ones(N)))(traced)


def test_times_in_float32_meet_their_own_steps():
    with jax.enable_x64(False):
        asked = np.unique(Y.time)
        for fitted, new in ((np.float32, float), (float, np.float32)):
            path = alojax.fit_path(X, survival((Y.time / 10).astype(fitted), Y.event), *MODEL)
            close(predict_survival(path, X[:1], (asked / 10).astype(new))[0], breslow(path, Y, asked), 1e-5)


def test_ties_in_float32_while_float64_is_on():
    """As the estimator has it on an accelerator."""
    for y in (Y, study(strata=2, late=True)[1]):
        path = jax.eval_shape(lambda X, y=y: alojax.alo_path(X, y, *MODEL, repair=False), X.astype(np.float32))
        assert path.coef.dtype == path.risk.dtype == np.float32


DATES = pd.Series(pd.to_datetime(["2020-01-01", "2021-01-01", "2022-01-01"])[CODES])
SPANS, PAIRS = DATES - DATES[0], [("north", 1), ("north", 2), ("south", 1)]
BANDS = pd.cut(pd.Series(CODES), [-1, 0, 1, 2])


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (DATES.astype("datetime64[ns]"), DATES.astype("datetime64[s]")),
        (DATES.to_numpy("M8[D]"), DATES.astype("datetime64[ns]")),
        (DATES.dt.date, pl.Series(DATES.to_numpy("M8[ms]"))),
        (DATES.dt.tz_localize("UTC"), DATES.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
        (SPANS.astype("timedelta64[ns]"), [datetime.timedelta(days=span.days) for span in SPANS]),
        (DATES.dt.to_period("Y"),) * 2,
        (BANDS, BANDS.to_numpy()),
        ([PAIRS[code] for code in CODES], pd.MultiIndex.from_tuples([PAIRS[code] for code in CODES])),
    ],
    ids=["units", "days", "polars", "zones", "durations", "periods", "intervals", "tuples"],
)
def test_strata_of_any_type(fitted, new):
    plain, path = (alojax.fit_path(X, survival(Y.time, Y.event, strata=s), *MODEL) for s in (CODES, fitted))
    close(predict_survival(path, X, [2.0], strata=new), predict_survival(plain, X, [2.0], strata=CODES))
    for one in (new[1], fitted[1]):
        close(predict_survival(path, X[:2], [2.0], strata=one), predict_survival(plain, X[:2], [2.0], strata=1))


@pytest.mark.parametrize("how", ["slice", "weights"])
def test_a_stratum_without_a_fitted_row_has_no_curve(how):
    sites = np.array(["east", "north", "west"])[CODES]
    y, kept = survival(Y.time, Y.event, strata=sites), sites != "north"
    path = alojax.fit_path(X[kept], y[kept], *MODEL) if how == "slice" else alojax.fit_path(X, y, *MODEL, weights=kept)
    with pytest.raises(ValueError, match="'north', of which no row was fitted"):
        predict_survival(path, X, [2.0], strata=sites)
    curves = jax.jit(lambda path: predict_survival(path, X, [2.0], strata=sites))(path)
    assert jnp.isnan(curves[~kept]).all()
    alone = alojax.fit_path(X[kept], survival(Y.time[kept], Y.event[kept], strata=sites[kept]), *MODEL)
    close(curves[kept], predict_survival(alone, X[kept], [2.0], strata=sites[kept]))


def test_records():
    table, want = pd.DataFrame({"weeks": Y.time, "died": Y.event * 1}), alojax.fit_path(X, Y, *MODEL).coef
    for frame in (table, table[["died", "weeks"]].astype(float), table.astype({"died": bool, "weeks": int})):
        for index in (False, True):
            close(alojax.fit_path(X, frame.to_records(index=index), *MODEL).coef, want)
    for frame in (table.assign(died=Y.event + 1), table.assign(age=50), table.assign(weeks=1)):
        with pytest.raises(ValueError, match=r"y has the fields weeks \(\w+\), died \(int64\)"):
            alojax.fit_path(X, frame.to_records(index=False), *MODEL)


@pytest.mark.filterwarnings("ignore:The least risk", "ignore:The choice")
def test_scikit_learns_tools():
    X, y = study(strata=2, late=True)
    model = ALOSurvival(regularizer=MODEL[1], lambdas=MODEL[2])
    selector = RFE(model, n_features_to_select=2, step=4).fit(X, y)
    close(selector.estimator_.coef_, ridge_fit(X[:, selector.support_], y, 2.0, np.ones(N)))
    assert RFECV(model, step=4, cv=2, scoring=ALOSurvival.score).fit(X, y).cv_results_["mean_test_score"].max() > 0.6

    for estimator in (model, ALOSurvival(*MODEL)):
        search = GridSearchCV(estimator, {"loss__ties": ["breslow"]}, cv=2, error_score="raise").fit(X, y)
        close(search.best_estimator_.coef_, alojax.fit_path(X, y, losses.cox("breslow"), *MODEL[1:]).coef[0])
