"""Predictions from a mixture of models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.comparison.contest import Contest, concerning
from bayesmix.comparison.drawing import draw
from bayesmix.comparison.jacobians import TRANSFORMS
from bayesmix.support import arviz_adapter
from bayesmix.support.arrays import Floats
from bayesmix.support.labels import SAMPLE_DIMS, flat, n_draws_of
from bayesmix.support.messages import NotAvailable
from bayesmix.support.parallel import Run

_LEAST_WEIGHT = 1e-4  # below which a model would hardly get a draw, and is not worth sampling


def mixed_predictions(
    contest: Contest,
    weights: pd.Series,
    posteriors: Mapping[str, Any],
    new_data: Any,
    options: Mapping[str, Any],
    run: Run,
) -> xr.Dataset:
    """Each draw is that of one model. The names are those of the first model whose response is not transformed."""
    rng = np.random.default_rng(run.random_seed)
    weights = weights[weights > _LEAST_WEIGHT]
    leader = min(contest.models, key=lambda name: name in contest.jacobians, default=weights.index[0])

    def predicted(name: str) -> xr.Dataset:
        if name not in contest.models:
            raise NotAvailable("A bare posterior cannot predict. Pass its model, with posteriors=.")
        model = contest.models[name]
        posterior = posteriors.get(name)
        if posterior is None:
            posterior = draw(model, contest.sampling(run._replace(random_seed=rng)) | {"log_likelihood": False})
        found = model.predict(posterior, new_data, random_seed=rng, **options)
        return arviz_adapter.groups_of(found)["predictions"]

    each = {name: concerning(name, predicted, name) for name in dict.fromkeys([leader, *weights.index])}
    template = each[leader]
    n_draws = n_draws_of(template)
    # Evenly spaced chances give each model its share of the draws, to within one.
    chances = (rng.permutation(n_draws) + rng.random()) / n_draws
    chosen = weights.index[np.searchsorted(weights.cumsum() / weights.sum(), chances)].to_numpy(str)
    columns = {name: _on_shared_scale(contest, name, each[name], leader, new_data is None) for name in each}
    variables = {}
    for variable, own in zip(template.data_vars, zip(*columns.values(), strict=False), strict=False):
        if len({values.shape[1] for values in own}) > 1:
            raise ValueError("The models predict different numbers of rows. Give the new data all that each reads.")
        mixed = np.empty(own[0].shape, np.result_type(*own))
        for name, values in zip(columns, own, strict=True):
            mixed[chosen == name] = values[np.flatnonzero(chosen == name) % len(values)]
        variables[variable] = template[variable].copy(data=mixed.reshape(template[variable].shape))
    shape = [template.sizes[dim] for dim in SAMPLE_DIMS]
    return xr.Dataset(variables).assign_coords(stacked_model=(SAMPLE_DIMS, chosen.reshape(shape)))


def _on_shared_scale(contest: Contest, name: str, found: xr.Dataset, leader: str, is_own: bool) -> list[Floats]:
    """Each response, and then any mean, as draws by rows. The models' own rows are put in the leader's order."""
    values = [flat(found, str(variable)) for variable in found.data_vars]
    if is_own and values[0].shape[1] == len(contest.orders[name]):
        order = contest.orders[name][np.argsort(contest.orders[leader])]
        values = [own[:, order] for own in values]
    if name not in contest.jacobians:
        return values
    return [TRANSFORMS[contest.transform_of(name)].inverse(values[0])]  # a mean does not transform
