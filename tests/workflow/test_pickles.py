"""Pickles of every release load, and predict what they did."""

import pickle

import jax
import numpy as np
import pytest
from pickled import CLASSES, FOLDER, LAMBDAS, X, Y, models, outputs, values
from samples import close, python
from sklearn.base import clone
from studies import study

import alojax
from alojax import losses, metrics, regularizers

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning", "ignore:The chosen λ")


@pytest.fixture(params=sorted(FOLDER.glob("*.pickle")), ids=lambda file: file.stem)
def kept(request):
    return pickle.loads(request.param.read_bytes())


def test_predictions_are_the_same(kept):
    for name, fitted in kept["fitted"].items():
        for copy in (fitted, pickle.loads(pickle.dumps(fitted))):
            got = outputs(copy)
            for method, want in kept["outputs"][name].items():
                if method == "predict_interval":  # It fits again, to the solver's tolerance.
                    close(got[method], want, 1e-6)
                elif want.dtype.kind == "f":
                    close(got[method], want, 1e-5 if want.dtype == np.float32 else 1e-12)
                else:
                    np.testing.assert_array_equal(got[method], want)


def test_a_moved_module_resolves_before_the_package_is_imported():
    python("-c", r"import pickle; assert pickle.loads(b'calojax._problem.buffers\nBuffered\n.').folds")


def test_models_equal_new_ones(kept):
    new = models()
    for name, model in kept["models"].items():
        assert jax.tree.structure(model) == jax.tree.structure(new[name]) and repr(model) == repr(new[name])
        jax.tree.map(np.testing.assert_array_equal, model, new[name])


def test_paths_still_work(kept):
    for path in (kept["fitted"]["path"], kept["fitted"]["lasso"].path_, *kept["fitted"]["logistic"].paths_):
        assert "least risk" in repr(path) and alojax.select(path) == np.argmin(path.risk)
        close(jax.jit(alojax.predict)(path, X), path.coef @ X.T + path.intercept[:, None], 1e-5)


@pytest.mark.parametrize(("name", "y"), [("lasso", Y), ("logistic", CLASSES)], ids=["regressor", "classifier"])
def test_estimators_print_clone_and_fit_again(kept, name, y):
    old = kept["fitted"][name]
    assert "lambdas=" in repr(old) and old.get_params()["repair"] is True
    new = clone(old).set_params(repair=False).fit(X, y)
    close(*([path.coef for path in getattr(each, "paths_", None) or [each.path_]] for each in (new, old)))
    close(old.fit(X, y).coef_, clone(old).fit(X, y).coef_)


@pytest.mark.parametrize("file", sorted(FOLDER.glob("*.pickle"))[2:], ids=lambda file: file.stem)
def test_responses_buffers_and_comparisons_still_serve(file):
    kept, new = pickle.loads(file.read_bytes()), values()
    old, fitted, cox = kept["values"], kept["fitted"], (losses.cox(), regularizers.ridge(), LAMBDAS)
    for name in ("survival", "intervals", "cohorts"):
        assert repr(old[name][5:]) == repr(new[name][5:])
        close(*(alojax.fit_path(study()[0], y[name], *cox).coef for y in (old, new)))
    close(clone(fitted["hazards"]).fit(study()[0], old["intervals"]).coef_, fitted["hazards"].coef_)

    series = alojax.alo_path(X, Y, losses.squared(), models()["ridge"], LAMBDAS, folds=new["buffered"])
    assert [train.tolist() for train, _ in old["buffered"]] == [train.tolist() for train, _ in new["buffered"]]
    close(alojax.compare({"old": fitted["series"], "new": series}, Y, metrics.squared_error).excess, [0, 0], 1e-5)
    again = alojax.compare(kept["rivals"], Y, metrics.squared_error)
    assert repr(again) == repr(kept["comparison"])
    jax.tree.map(lambda *pair: close(*pair, 1e-6), again, kept["comparison"])
