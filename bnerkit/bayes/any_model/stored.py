"""Reading a PyMC model's draws from an ArviZ result, and checking that they are that model's."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...errors import InputError, listing
from ...survey.labels import match
from ..draws import LEAST_DRAWS, SAMPLE
from ..reading import read_statistics
from .building import Built
from .functions import Functions
from .sampling import kept_variables

# The survey's log density at the first draw. Two models may well have the same variables.
CHECK = "first_log_density"
_SAME = "Pass the model and the build function that were sampled."


def read_posterior(
    idata: Any, built: Built, functions: Functions
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the draws by name, in the model's order, and the sampler's statistics."""
    posterior, free = idata.posterior, [rv.name for rv in built.pymc.free_RVs]
    if lacking := [name for name in free if name not in posterior]:
        raise InputError(f"The posterior lacks {listing(lacking)}, which build declares. {_SAME}")
    known = {*built.pymc.named_vars, *(x.name for x in built.pymc.value_vars)}
    if others := [name for name in posterior.data_vars if name not in known]:
        raise InputError(f"The posterior has {listing(others)}, which build does not. {_SAME}")
    draws = {
        str(x.name): _read(posterior, x, built)
        for x in kept_variables(built)
        if x.name in posterior
    }
    if draws[free[0]].shape[1] < LEAST_DRAWS or not all(np.isfinite(draws[x]).all() for x in free):
        raise InputError(
            f"The posterior needs at least {LEAST_DRAWS} draws in each chain, all of them finite. "
            "Sample again, and let every chain finish."
        )
    is_first = all(posterior[dim][0] == 0 for dim in SAMPLE)
    if CHECK in posterior.attrs and is_first:
        first = functions.arranged({name: draws[name][0] for name in free}).take(0)
        found = functions.log_density([first], functions.survey).sum()
        if not np.isclose(found, posterior.attrs[CHECK], rtol=1e-6):
            raise InputError(f"These draws were fitted to another survey or likelihood. {_SAME}")
    return draws, read_statistics(idata)


def _read(posterior: Any, variable: Any, built: Built) -> Array:
    stored, dims = posterior[variable.name], built.dims_of(variable)
    if stored.ndim != len(dims) + 2 or not {*SAMPLE, *filter(None, dims)} <= set(stored.dims):
        raise InputError(f"{variable.name!r} has other dimensions in the posterior. {_SAME}")
    unnamed = iter(x for x in stored.dims if x not in (*SAMPLE, *dims))
    stored = stored.transpose(*SAMPLE, *(dim or next(unnamed) for dim in dims))
    for dim in filter(built.pymc.coords.get, dims):
        ours, theirs = pd.Index(built.pymc.coords[dim]), pd.Index(stored[dim].to_numpy())
        position = match(ours, theirs, repr(dim))
        if len(ours) != len(theirs) or (position < 0).any():
            raise InputError(
                f"The posterior's {dim} labels are {listing(theirs)}, but the model's are "
                f"{listing(ours)}. {_SAME}"
            )
        stored = stored.isel({dim: position})
    return np.array(stored, dtype=variable.dtype, order="C")
