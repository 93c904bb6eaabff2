"""Leave-pair-out discordance against refits of every pair, DeLong's variance and scikit-learn's AUC."""

import functools
import itertools
from fractions import Fraction

import hypothesis
import jax
import numpy as np
import pytest
from hypothesis import strategies
from samples import N, close, sample
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import roc_auc_score

import alojax
from alojax import losses, metrics, regularizers
from alojax._input import pairs
from alojax.sklearn import ALOClassifier

slow = pytest.mark.slow
X, Y = sample("label")
LOGISTIC, AUC = (losses.logistic(), regularizers.ridge()), {"metric": metrics.discordance}


def refitted_pairs(scores, y):
    """For each positive row and each negative one, whether the fit without both ranks them wrongly."""
    every = itertools.product(np.flatnonzero(y > 0), np.flatnonzero(y <= 0))
    return np.reshape(
        [np.diff(scores(np.delete(np.arange(len(y)), p), list(p))) > 0 for p in every], (np.sum(y > 0), -1)
    )


@hypothesis.given(seed=strategies.integers(0, 10**6), late=strategies.booleans())
def test_comparable_pairs_follow_their_definition(seed, late):
    rng = np.random.default_rng(seed)
    time, event, block = rng.integers(1, 6, 25), rng.random(25) < 0.6, rng.integers(-1, 2, 25)
    start = rng.integers(0, time) if late else np.full(25, -np.inf)
    want = {
        (i, j)
        for i, j in itertools.permutations(range(25), 2)
        if event[i] and block[i] == block[j] >= 0 and start[j] < time[i] <= time[j] - event[j]
    }
    assert sorted(map(tuple, pairs.comparable_pairs(pairs.Outcomes(time, event, start, block)))) == sorted(want)


def test_beyond_the_limit_each_row_has_its_share_of_a_sample():
    outcomes = pairs.Outcomes.of_classes(np.arange(1500) % 3 == 0)
    found = pairs.comparable_pairs(outcomes)
    assert len(np.unique(found, axis=0)) == 100_000 and np.array_equal(found, pairs.comparable_pairs(outcomes))
    counts = np.bincount(found.ravel())
    assert np.all(counts[outcomes.event] == 200) and np.abs(counts[~outcomes.event] - 100).max() <= 3


def test_pairs_are_refitted_and_the_error_is_delongs():
    def scores(train, test):
        return (
            LogisticRegression(C=0.5, solver="newton-cholesky", tol=1e-10)
            .fit(X[train], Y[train])
            .decision_function(X[test])
        )

    wrong, path = refitted_pairs(scores, Y), alojax.loo_path(X, Y, *LOGISTIC, [2.0], **AUC)
    close(path.risk[0], wrong.mean())
    delong = np.sqrt(sum(wrong.mean(axis).var(ddof=1) / wrong.shape[1 - axis] for axis in (0, 1)))
    assert path.risk_se[0] == pytest.approx(delong, rel=0.02) and path.predictions.shape == (1, N)
    assert abs(alojax.alo_path(X, Y, *LOGISTIC, [2.0], repair=False, **AUC).risk[0] - wrong.mean()) < 0.015


@slow
def test_the_null_model_scores_one_half_and_noise_that_on_average():
    for function in (alojax.alo_path, alojax.loo_path):
        assert function(X, Y, losses.logistic(), regularizers.l1(), [1e3], **AUC).risk[0] == 0.5
    draws = (sample(seed=seed)[0] for seed in range(1, 41))
    risks = [alojax.alo_path(noise, Y, *LOGISTIC, [1e3], repair=False, **AUC).risk[0] for noise in draws]
    assert abs(np.mean(risks) - 0.5) < 3 * np.std(risks) / 40**0.5


@slow
def test_weights_an_offset_and_any_loss_under_jit():
    weights, offset, y = np.linspace(0.5, 2, N), np.sin(np.arange(N)), 100 + Y

    def scores(train, test):
        return Ridge(2.0).fit(X[train], (y - offset)[train], weights[train]).predict(X[test]) + offset[test]

    def risk(weights):
        return alojax.alo_path(
            X, y, losses.squared(), regularizers.ridge(), [2.0], weights=weights, offset=offset, **AUC
        ).risk[0]

    want = np.average(refitted_pairs(scores, Y), weights=np.outer(weights[Y > 0], weights[Y == 0]))
    close([risk(weights), jax.jit(risk)(weights)], [want] * 2)


def test_pairs_are_compared_within_groups():
    groups = np.arange(N) % 4
    path = alojax.loo_path(X, Y, *LOGISTIC, [2.0], groups=groups, **AUC)
    u = np.asarray(alojax.loo_path(X, Y, *LOGISTIC, [2.0], groups=groups).predictions[0])
    areas = [roc_auc_score(Y[groups == k], u[groups == k]) for k in range(4)]
    close(path.risk[0], 1 - np.average(areas, weights=[Y[groups == k].var() for k in range(4)]))


@slow
def test_survival_pairs_are_refitted():
    rng, (X, u) = np.random.default_rng(0), sample(n=16, p=3)
    time, event = np.ceil(4 * rng.exponential(np.exp(-u / 2))), rng.random(16) < 0.7
    problem = X, alojax.survival(time, event), losses.cox(), regularizers.ridge(), [1.0]
    wrong = [
        (X[i] - X[j]) @ alojax.fit_path(*problem, weights=~np.isin(np.arange(16), [i, j])).coef[0] < 0
        for i, j in itertools.permutations(range(16), 2)
        if event[i] and time[i] <= time[j] - event[j]
    ]
    close(alojax.loo_path(*problem, **AUC).risk[0], np.mean(wrong))
    assert abs(alojax.alo_path(*problem, repair=False, **AUC).risk[0] - np.mean(wrong)) < 0.05


def test_called_directly_it_is_one_less_the_auc():
    scores = X[:, 0].round()
    close(metrics.discordance(scores, np.where(Y > 0, "yes", "no")), 1 - roc_auc_score(Y, scores))


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y, {"metric": roc_auc_score}, "metrics.discordance"),
        (Y, AUC | {"folds": alojax.buffered(np.arange(N), 1)}, "no comparable pair of rows within"),
        (Y, AUC | {"groups": 2 * Y + np.arange(N) % 2}, "no comparable pair of rows within"),
        (np.linspace(0, 1, N), AUC, "two classes or for survival"),
    ],
)
def test_refusals(y, options, message):
    with pytest.raises(ValueError, match=message):
        alojax.alo_path(X, y, *LOGISTIC, [2.0], **options)


@pytest.mark.parametrize(
    "function", [alojax.loo_path, pytest.param(functools.partial(alojax.alo_path, repair=False), marks=slow)]
)
def test_a_constant_svm_ties_all_pairs(function):
    """The 8 positive rows lie among the others, so β = 0 without any pair."""
    noise = np.random.default_rng(0).standard_normal((60, 2))
    noise[:8] /= 4
    path = function(noise, np.arange(60) < 8, losses.hinge(), regularizers.ridge(), [10.0, 0.1], **AUC)
    assert np.abs(path.coef).max() < 1e-9 and not path.status.any()
    close(path.risk, [0.5, 0.5])


def test_levels_with_equal_counts_tie():
    """A ridge ranks the levels of one factor by sums that are fractions, which gives the exact ties."""
    levels, y = np.arange(N) % 8, Y.astype(int)

    def scores(train, test):
        counts, sums = (np.bincount(levels[train], weights).astype(int).tolist() for weights in (None, y[train]))
        shrunk = [Fraction(1, count + 2) for count in counts]
        level = np.dot(shrunk, sums) / np.dot(shrunk, counts)
        return [shrunk[k] * (sums[k] - counts[k] * level) for k in levels[test]]

    every = [scores(np.delete(np.arange(N), p), list(p)) for p in itertools.product(*map(np.flatnonzero, (y, 1 - y)))]
    want = np.mean([(first < second) + (first == second) / 2 for first, second in every])
    for function in (alojax.alo_path, alojax.loo_path):
        close(function(np.eye(8, 9)[levels], Y, losses.squared(), regularizers.ridge(), [2.0], **AUC).risk[0], want)


@pytest.mark.filterwarnings("ignore::alojax.StatusWarning")
def test_small_scores_are_ranked_or_refused():
    def scores(train, test):  # Under so strong a ridge β points along Xᵀ(y − ȳ).
        return X[test] @ X[train].T @ (Y[train] - Y[train].mean())

    want = refitted_pairs(scores, Y).mean()
    for power in range(4, 13):
        path = alojax.alo_path(X / 10**power, Y, *LOGISTIC, [0.1], repair=False, **AUC)
        right = path.status[0] == 0 and abs(path.risk[0] - want) < 0.005
        assert right or (power > 7 and path.status[0] == alojax.Status.ILL_CONDITIONED and path.risk[0] == np.inf)


@pytest.mark.parametrize("lone", [np.arange(N) == 5, np.arange(N) != 5])
def test_a_class_of_one_row_has_no_auc(lone):
    for function, loss in ((alojax.alo_path, losses.logistic()), (alojax.loo_path, losses.squared())):
        with pytest.warns(alojax.StatusWarning, match="LONE_CLASS.*only one member"):
            assert function(X, lone, loss, regularizers.ridge(), [2.0], **AUC).risk[0] == np.inf
    with pytest.warns(UserWarning, match="no left-out AUC"):
        model = ALOClassifier(lambdas=[2.0], **AUC).fit(X, lone)
    close(model.risk_, ALOClassifier(lambdas=[2.0]).fit(X, lone).risk_)
