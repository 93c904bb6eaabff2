"""The result, what is read from it, and what is drawn."""

import dataclasses
import pickle
import signal
import threading
import time

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import sklearn.metrics
from samples import N, close, same_path, sample, weights_and_offset

import alojax
from alojax import losses, metrics, regularizers
from alojax._jax.loops import each

X, Y = sample()
LASSO = losses.squared(), regularizers.l1()


def test_select():
    fields = np.array([[1.0, 8, 2, 4, 16, 0.5], [3.0, 3.4, 3.0, 3.2, 3.6, np.inf], [9.0, 9, 0.5, 9, 9, np.inf]])
    path = alojax.Path(fields[0], np.zeros((6, 1)), np.zeros(6), np.zeros(6, int), risk=fields[1], risk_se=fields[2])
    assert (alojax.select(path), alojax.select(path, "1se")) == (2, 1)
    assert jax.jit(alojax.select, static_argnums=1)(path, "1se") == 1
    with pytest.raises(ValueError, match="rule must be one of"):
        alojax.select(path, "best")
    with pytest.raises(ValueError, match="instead of fit_path"):
        alojax.select(alojax.fit_path(X, Y, *LASSO))


def test_risk_is_the_weighted_mean_of_the_metric():
    options = weights_and_offset()
    path = alojax.alo_path(X, Y, *LASSO, [3.0], metric=metrics.absolute_error, **options)
    close(path.risk[0], np.average(np.abs(Y - path.predictions[0]), weights=options["weights"]))
    plain = alojax.alo_path(X, Y, *LASSO, [3.0])
    close(plain.risk_se[0], np.std((Y - plain.predictions[0]) ** 2, ddof=1) / N**0.5)


def test_metric_that_is_undefined_is_reported():
    with pytest.warns(alojax.StatusWarning, match="metric"):
        path = alojax.alo_path(X, Y, *LASSO, [3.0], metric=lambda u, y: jax.numpy.log(u))
    assert path.risk[0] == np.inf


def test_deviances():
    counts, labels, u = sample("count")[1], sample("label")[1], X[:, 0]
    close(metrics.poisson_deviance(u, counts).mean(), sklearn.metrics.mean_poisson_deviance(counts, np.exp(u)))
    close(metrics.binomial_deviance(u, labels).mean(), 2 * sklearn.metrics.log_loss(labels, 1 / (1 + np.exp(-u))))


def test_path_is_frozen_pickles_and_reads_well():
    path = alojax.alo_path(X, Y, *LASSO)
    with pytest.raises(dataclasses.FrozenInstanceError):
        path.risk = None
    same_path(pickle.loads(pickle.dumps(path)), path)
    marked = next(line for line in repr(path).splitlines() if "least risk" in line)
    assert int(marked.split()[0]) == alojax.select(path) and len(repr(path).splitlines()) < 20


def test_predict_checks_the_columns():
    with pytest.raises(ValueError, match=r"X has rows of shape \(8,\)"):
        alojax.predict(alojax.fit_path(X, Y, *LASSO), X[:, 1:])


def test_plots_show_the_path():
    X, y = sample(n=40, p=80)
    with pytest.warns(alojax.StatusWarning):
        path = alojax.alo_path(X, y, *LASSO, np.geomspace(1e-3, 60, 20))
    given = plt.subplots()[1]
    assert alojax.plot.risk(path, given) is given
    lines = {line.get_label(): line for line in given.lines}
    close(lines["least risk"].get_xdata()[0], path.lambdas[alojax.select(path)])
    close(lines["one standard error"].get_xdata()[0], path.lambdas[alojax.select(path, "1se")])
    assert len(lines["in doubt"].get_xdata()) == path.in_doubt.sum() and "undefined" in lines
    assert len(alojax.plot.coefficients(path).lines) == np.asarray(path.coef).any(0).sum() + 1
    close(alojax.plot.influence(path, X).collections[0].get_offsets()[:, 0], path.leverage[alojax.select(path)])
    plt.close("all")


def test_progress(capsys):
    alojax.loo_path(X, Y, *LASSO, [3.0, 2.0, 1.0])
    assert capsys.readouterr().err == ""
    alojax.loo_path(X, Y, *LASSO, [3.0, 2.0, 1.0], progress=True)
    assert "leave-out: 100%" in capsys.readouterr().err


def test_interrupt_stops_every_thread():
    done = []

    def work(item):
        done.append(item)
        if item == 4:
            signal.raise_signal(signal.SIGINT)
        time.sleep(0.01)
        return item

    before = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        each(work, np.arange(1000), threads=2)
    assert len(done) < 500 and threading.active_count() == before
