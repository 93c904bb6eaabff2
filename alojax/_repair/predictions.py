"""What the models of some folds predict for those folds' cases."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._fast.results import Models
from alojax._input.data import Data
from alojax._input.folds import Folds
from alojax._input.sparse import Sparse
from alojax._jax.backend import compiled
from alojax._jax.control import Values, choose, concrete, remembered
from alojax._jax.loops import each
from alojax._jax.sharding import on_host
from alojax._operator.basis import along


def predicted(data: Data, folds: Folds, models: Models, full: Values) -> tuple[Values, Values]:
    """For sets of models along a first axis, each with the `full` fit's coefficients at its λ: the prediction of every
    case, which is zero unless a model of the set has converged without its fold; and whether one has.
    """
    if concrete(models) and (on_host(data.X) or isinstance(data.X, Sparse)):
        return each(lambda one: _of_own_rows(data, folds, *one), (models[:4], full))
    return _in_static_shapes(data, folds, models[:4], full)


def _of_own_rows(data: Data, folds: Folds, models: tuple[np.ndarray, ...], full: np.ndarray) -> tuple[np.ndarray, ...]:
    batch, coef, intercept, converged = models
    places, solved = np.full(folds.count + 1, -1), np.flatnonzero(converged & (batch < folds.count))
    places[batch[solved]] = solved
    places = places[np.asarray(folds.case_folds)]
    cases, predictions = np.flatnonzero(done := places >= 0), np.zeros((places.size, *data.outputs), coef.dtype)
    rows, places = cases if folds.case_rows is None else np.asarray(folds.case_rows)[cases], places[cases]
    coef = coef.reshape(len(coef), data.X.shape[1], *data.outputs)
    if isinstance(data.X, Sparse):
        entries, products = _by_rows(data.X)[rows].tocoo(), np.zeros((rows.size, *data.outputs))
        own = coef[places[entries.row], entries.col]
        np.add.at(products, entries.row, along(entries.data, own) * own)
    else:
        products = np.einsum("ij,ij...->i...", np.asarray(data.X)[rows], coef[places])
    if data.centres is not None and data.centres.stratified:
        products -= data.centres.drift(rows, coef[places] - full)
    predictions[cases] = products + intercept[places] + np.asarray(data.offset)[rows]
    return predictions, done


@remembered
def _by_rows(X: Sparse) -> Any:
    return X.to_scipy()


@compiled
def _in_static_shapes(data: Data, folds: Folds, models: tuple[Array, ...], full: Array) -> tuple[Array, Array]:
    return jax.vmap(functools.partial(_of_all_rows, data, folds))(models, full)


def _of_all_rows(data: Data, folds: Folds, models: tuple[Array, ...], full: Array) -> tuple[Array, Array]:
    (batch, coef, intercept, converged), size = models, len(models[0])
    places = jnp.full(folds.count, size).at[jnp.where(converged, batch, folds.count)].set(jnp.arange(size), mode="drop")
    places = places.at[folds.case_folds].get(mode="fill", fill_value=size)
    coef, offset = coef.reshape(size, data.X.shape[1], *data.outputs), folds.by_case(data.offset)

    def add(total: Array, place: Array) -> tuple[Array, None]:
        return choose(places == place, folds.by_case(data.X @ coef[place]), total), None

    if isinstance(data.X, Sparse) or data.sharded:  # Their rows cannot be gathered.
        products = jax.lax.scan(add, jnp.zeros_like(offset), jnp.arange(size))[0]
    else:
        products = jnp.einsum("ij,ij...->i...", folds.by_case(data.X), coef[places])
    if data.centres is not None and data.centres.stratified:
        products -= (data.centres.deviations @ (coef - full).T)[folds.by_case(data.centres.strata), places]
    return choose(places < size, products + intercept[places] + offset, 0.0), places < size
