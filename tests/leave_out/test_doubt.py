"""What a path says about its own risks and its choice."""

import numpy as np
import pytest
from samples import sample

import alojax
from alojax import losses, regularizers
from alojax.sklearn import ALORegressor

LASSO = losses.squared(), regularizers.l1()


def test_doubt_tells_the_large_errors_from_the_small():
    errors, doubts = [], []
    for seed, shape in enumerate([(40, 80)] * 3 + [(300, 9)] * 3):
        problem = *sample("real", *shape, seed), *LASSO
        path, exact = (run(*problem, n_lambdas=30, min_ratio=0.03) for run in (alojax.alo_path, alojax.loo_path))
        errors += np.abs(path.risk / exact.risk - 1).tolist()
        doubts += path.in_doubt.tolist()
    errors, doubts = np.array(errors), np.array(doubts)
    assert (errors > 0.1).any() and errors[~doubts].max() < 0.1
    assert np.mean(errors[~doubts] < 0.02) >= 0.95 and doubts[errors < 0.01].mean() <= 1 / 3


def test_the_default_call_settles_its_doubt_within_its_budget_and_says_so_beyond(monkeypatch):
    problem, grid = (*sample(n=40, p=80), *LASSO), {"n_lambdas": 30, "min_ratio": 0.03}
    assert "The choice is in doubt" in repr(formula := alojax.alo_path(*problem, repair=False, **grid))
    path = alojax.alo_path(*problem, **grid)
    assert "choice" not in repr(path) and path.exact[alojax.select(path)].all() and not formula.exact.any()

    monkeypatch.setattr("alojax._repair.constants.BUDGET", 0)
    path = alojax.alo_path(*problem, **grid)
    assert "The choice is in doubt" in repr(path) and not path.exact.all(1).any()
    assert "choice" not in repr(alojax.alo_path(*problem, refine=True, **grid))
    with pytest.warns(UserWarning, match="choice is in doubt.*refine=True"):
        ALORegressor(**grid).fit(*problem[:2])


@pytest.mark.parametrize(
    ("lambdas", "words"),
    [([100.0, 200.0, 50.0], "go lower"), ([1e-3, 2.0, 8.0], "go higher"), ([1e-3, 6.0, 90.0], None)],
)
def test_least_risk_at_the_end_of_a_given_grid_is_said(lambdas, words):
    X, y = sample(n=300)
    y = np.random.default_rng(1).standard_normal(300) if words == "go higher" else y
    text = repr(alojax.alo_path(X, y, *LASSO, lambdas))
    assert words in text if words else "end of the grid" not in text
    if words:
        with pytest.warns(UserWarning, match="end of the grid"):
            ALORegressor(lambdas=lambdas).fit(X, y)


def test_a_null_model_at_the_top_is_no_end():
    X, y = sample(n=300)
    path = alojax.alo_path(X[:, 4:].repeat(2, axis=1)[:, :9], y, *LASSO, [1e3, 1.0, 0.1])
    assert alojax.select(path) == 0 and "end of the grid" not in repr(path)
