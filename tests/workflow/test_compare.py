"""`compare` and the picture of several paths, against the paired differences written out."""

import pickle

import jax
import numpy as np
import pytest
from samples import N, close, sample, weights_and_offset
from sklearn.model_selection import TimeSeriesSplit

import alojax
from alojax import compare, losses, metrics, regularizers

X, Y = sample()
LAMBDAS, SQUARED, RIDGE, L1 = [30.0, 6.0, 1.5], losses.squared(), regularizers.ridge(), regularizers.l1()


def paths(y=Y, loss=SQUARED, **options):
    """Not in the order of their names, nor of their risks."""
    return {
        "weak": alojax.alo_path(X * (np.arange(9) > 0), y, loss, RIDGE, LAMBDAS, **options),
        "all": alojax.alo_path(X, y, loss, RIDGE, LAMBDAS, **options),
    }


def errors(found, index):
    return np.array([(path.predictions[k] - Y) ** 2 for path, k in zip(found.values(), index, strict=True)])


@pytest.mark.parametrize("rule", ["min", "1se"])
def test_it_is_the_paired_difference(rule):
    found = paths() | {"lasso": alojax.alo_path(X, Y, SQUARED, L1, LAMBDAS)}
    result, index = (
        compare(found, Y, metrics.squared_error, rule=rule),
        [alojax.select(p, rule) for p in found.values()],
    )
    values = errors(found, index)
    differences = values - values[values.mean(1).argmin()]
    assert result.names == ("weak", "all", "lasso") and result.index.tolist() == index
    close(result.risk, values.mean(1))
    close(result.excess, differences.mean(1))
    close(result.excess_se, differences.std(1, ddof=1) / np.sqrt(N))
    lines = repr(pickle.loads(pickle.dumps(result))).splitlines()
    assert lines[1].startswith("weak") and "least risk" in lines[1 + values.mean(1).argmin()]


def test_weights_and_groups():
    weights, groups = weights_and_offset()["weights"], np.arange(N) // 4
    found = paths(weights=weights)
    result = compare(found, Y, metrics.squared_error, weights=weights, groups=groups)
    values = errors(found, result.index)
    difference = values[0] - values[1]
    sums = np.bincount(groups, weights * (difference - np.average(difference, weights=weights)))
    close(result.risk, [path.risk.min() for path in found.values()])
    close(result.excess_se, [np.sqrt(sums @ sums * 12 / 11) / weights.sum(), 0])


def test_rows_that_no_fold_tests_do_not_count():
    found = paths(folds=list(TimeSeriesSplit(3).split(X)))
    close(compare(found, Y, metrics.squared_error).risk, [path.risk.min() for path in found.values()])


@pytest.mark.parametrize(
    ("loss", "metric", "names"),
    [
        (losses.logistic(), metrics.binomial_deviance, ["no", "yes"]),
        (losses.logistic(), metrics.binomial_deviance, [1, 2]),
        (losses.multinomial(), metrics.multinomial_deviance, ["c", "a", "b"]),
    ],
)
def test_the_metric_gets_labels_as_it_does_in_a_path(loss, metric, names):
    y = np.array(names)[np.digitize(Y, [0, 1][: len(names) - 1])]
    found = paths(y, loss, repair=False)
    close(compare(found, y, metric).risk, [2 * path.risk.min() for path in found.values()])


@pytest.mark.slow
def test_cox_models_are_compared_by_their_own_risk():
    y, weights = alojax.survival(np.exp(-Y), np.arange(N) % 4 > 0), weights_and_offset()["weights"]
    found = paths(y, losses.cox(), weights=weights, repair=False)
    result = compare(found, y, losses.cox(), weights=weights)
    close(result.risk, [path.risk.min() for path in found.values()])
    assert 0 < result.excess_se[0] < result.excess[0]


def test_it_works_under_jit():
    found = paths()
    want = compare(found, Y, metrics.absolute_error)
    got = jax.jit(lambda a, b, y: compare({"weak": a, "all": b}, y, metrics.absolute_error))(*found.values(), Y)
    jax.tree.map(close, got, want)


def test_refusals():
    found, model = paths(), (SQUARED, RIDGE, LAMBDAS)
    others = {
        "same rows": alojax.alo_path(X[1:], Y[1:], *model),
        "same groups or folds": alojax.alo_path(X, Y, *model, folds=list(TimeSeriesSplit(3).split(X))),
        "fits alone": alojax.fit_path(X, Y, *model),
    }
    for message, other in others.items():
        for call in (lambda paths: compare(paths, Y, metrics.squared_error), alojax.plot.risk):
            with pytest.raises(ValueError, match=message):
                call(found | {"other": other})
    for change, message in [
        ({"paths": list(found.values())}, "paths must be a dict"),
        ({"y": Y[1:]}, "y has shape .47"),
        ({"groups": np.zeros(N)}, "at least two"),
        ({"weights": -np.ones(N)}, "weights must not be negative"),
        ({"metric": lambda u, y: ((u - y) ** 2).mean()}, "one value for each row"),
        ({"metric": metrics.discordance}, "pairs left out together"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            compare(**{"paths": found, "y": Y, "metric": metrics.squared_error} | change)


def test_several_paths_share_one_axis():
    found = paths()
    ax = alojax.plot.risk(found)
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert {"weak", "all"} <= set(legend) and len(legend) == len(set(legend))
    for name, path in found.items():
        close(next(line for line in ax.lines if line.get_label() == name).get_ydata(), path.risk)
