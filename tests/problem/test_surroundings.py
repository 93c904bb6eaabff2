"""What a caller brings besides the data: subclasses, NumPy's error state, JAX's strict modes."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from samples import N, P, close, sample
from sklearn.utils import get_tags

import alojax
from alojax import constraints, losses, metrics, regularizers
from alojax._jax.loops import alongside
from alojax._jax.pytree import pytree
from alojax._jax.scope import scope
from alojax.sklearn import ALOClassifier, ALORegressor


def subclassed(model, registered):
    cls = type("Mine", (type(model),), {"__module__": __name__})
    return (pytree(cls) if registered else cls)(*(getattr(model, f.name) for f in dataclasses.fields(model)))


@pytest.mark.parametrize("registered", [False, True])
@pytest.mark.parametrize(
    ("name", "model", "wrap", "way_out"),
    [
        ("loss", losses.squared(), lambda x: x, "losses.from_prox"),
        ("loss", losses.hinge(), lambda x: x, "losses.from_prox"),
        ("regularizer", regularizers.l1(), lambda x: x, "regularizers.from_prox"),
        ("regularizer", regularizers.ridge(), lambda x: regularizers.l1() + 2 * x, "regularizers.from_prox"),
        ("regularizer", regularizers.l1(), lambda x: regularizers.precompose(x, np.eye(P)), "regularizers.from_prox"),
        ("constraint", constraints.nonnegative(), lambda x: x, "constraints.from_projection"),
    ],
)
def test_a_subclass_of_a_built_in_is_refused_with_the_way_out(name, model, wrap, way_out, registered):
    parts = {"loss": losses.logistic(), "regularizer": regularizers.l1(), name: wrap(subclassed(model, registered))}
    for call in (
        lambda *data: alojax.alo_path(*data, **parts),
        lambda *data: alojax.left_out_models(*data, lam=1.0, **parts),
        ALOClassifier(**parts).fit,
    ):
        with pytest.raises(TypeError, match=f"{name} holds Mine, a subclass .*{way_out}"):
            call(*sample("label"))


def test_numpys_error_state_neither_ends_a_call_nor_changes():
    X, y = sample("label")
    offset, model = (2 * y - 1) * (np.arange(N) < 3) * 800, (losses.logistic(), regularizers.l1())
    want = alojax.alo_path(X, y, *model, [5.0, 1.0], offset=offset)
    with np.errstate(all="raise"):
        close(alojax.alo_path(X, y, *model, [5.0, 1.0], offset=offset).risk, want.risk)
        assert ALOClassifier(lambdas=[1.0]).fit(X, y).predict_proba(1e4 * X).min() == 0
        assert set(np.geterr().values()) == {"raise"}


def test_an_interval_that_overflows_is_infinite_without_a_warning():
    X, y = sample("count")
    models = alojax.left_out_models(X, y, losses.poisson(), regularizers.ridge(), 1.0)
    with warnings.catch_warnings(action="error"):
        assert np.isinf(alojax.predict_interval(models, 1e5 * X)[1]).any()


def test_other_threads_take_the_error_state_of_the_call():
    with scope(), alongside() as start:
        assert set(start(np.geterr, True).result().values()) == {"ignore"}


@pytest.mark.parametrize("shape", [(4, 3), (2, 4, 3)])
def test_classes_are_scored_without_promoting_ranks(shape):
    u, y = np.random.default_rng(0).standard_normal(shape), np.array([0, 1, 2, 0])
    want = -scipy.special.log_softmax(u, axis=-1)[..., np.arange(4), y]
    with jax.numpy_rank_promotion("raise"):
        close(losses.multinomial()(jnp.asarray(u), y), want)
        close(metrics.multinomial_deviance(jnp.asarray(u), y), 2 * want)
        close(metrics.zero_one(jnp.asarray(u), y), u.argmax(-1) != y)


def test_tags_say_where_y_must_not_be_negative():
    for loss in (losses.poisson(), losses.gamma(), losses.tweedie(), losses.negative_binomial()):
        assert get_tags(ALORegressor(loss)).target_tags.positive_only
    for loss in (None, losses.huber(), lambda u, y: (u - y) ** 2):
        assert not get_tags(ALORegressor(loss)).target_tags.positive_only


@pytest.mark.slow
def test_in_float32_many_small_leverages_are_not_taken_for_a_vertex():
    """That made the call refine, so its risks were exact ones and those of float64 were not."""
    X, y = sample(n=640)
    own = lambda u, y: jnp.where(y > u, 0.8, 0.2) * (y - u) ** 2, regularizers.separable(lambda b: abs(b) + b**2 / 1000)
    want = alojax.alo_path(X, y, *own, [2000.0, 100.0], repair=False)
    got = alojax.alo_path(X.astype(np.float32), y, *own, [2000.0, 100.0], repair=False, schedule="batched")
    assert not want.coef[0].any() and not got.in_doubt.any()
    close(got.risk, want.risk, 1e-4)
