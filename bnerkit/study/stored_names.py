"""bnerkit's own objects as a checkpoint's digests describe them, whatever the code calls them.

A digest covers the names of classes and attributes. So that old checkpoints still resume, a name
that has changed since format 1 is put back here, and an attribute added since is left out unless
it changes what the object means.
"""

from __future__ import annotations

import os
from typing import Any

_CLASSES = {"PovertyGap": "Gap", "Regressors": "Design"}
_ATTRIBUTES = {
    "Statistics": {"regressors": "design"},
    "Regressors": {
        "size_class": "stratum",
        "class_size": "stratum_size",
        "class_count": "stratum_count",
    },
}
# Attributes that only repeat what the others determine.
_DERIVED = {
    "Survey": {"covariates", "codings", "requested"},
    "LikelihoodFit": {"_likelihood"},
    "BayesFit": {"_worst"},
    "Fit": {"_replication"},
    "Estimates": {
        "_checked",
        "_plausible",
        "_options",
        "_direct",
        "_conditional",
        "_words",
        "_grouping",
        "_unlifted",
    },
}
# Options added since, which count only when they are set.
_OPTIONS = {
    "Model": {"cluster", "strata", "zeros", "variance", "errors", "missing"},
    "Survey": {"clusters", "strata", "zeros", "scaled", "empirical"},
    "Estimates": {"clusters", "benchmarks"},
    "Fit": {"cov_cluster", "cluster_effects", "_cluster_effects", "weighted", "error_scales"},
    "Priors": {"sigma_cluster", "rho_cluster"},
    "Draws": {"effects", "extras"},
    "Population": {"cluster_size", "_file"},
    "DesignScenario": {"_design", "unit_weights", "zeros", "variance", "errors"},
}
_DEFAULTS = {"variance": "common", "errors": "normal", "missing": "drop", "zeros": ()}


def is_ours(kind: type) -> bool:
    """Say whether a class belongs to bnerkit."""
    return kind.__module__.startswith("bnerkit")


def stored_name(kind: type) -> str:
    """Return the name under which one of our classes enters a digest."""
    return _CLASSES.get(kind.__name__, kind.__name__)


def _is_unset(name: str, value: Any) -> bool:
    is_default = isinstance(value, str | tuple) and value == _DEFAULTS.get(name)
    return value is None or value is False or is_default


def stored_state(kind: type, state: dict[str, Any]) -> dict[str, Any]:
    """Return an object's attributes as they enter a digest. Users' subclasses inherit the rules."""
    if kind.__module__.startswith("formulaic") and not os.getenv("PYTHONHASHSEED", "").isdigit():
        # Terms cache a hash that differs in each process. Digests under a fixed seed keep it.
        state = {key: value for key, value in state.items() if key != "_hash"}
    for name in (base.__name__ for base in kind.__mro__ if is_ours(base)):
        if name == "Parameters":
            covs = state["covs"]
            state = {"beta": state["beta"], "cov_u": covs[:, 0], "cov_e": covs[:, -1]}
            state |= {"covs": covs} if covs.shape[1] > 2 else {}
        unset = {key for key in _OPTIONS.get(name, ()) if _is_unset(key, state.get(key))}
        left_out, renamed = _DERIVED.get(name, set()) | unset, _ATTRIBUTES.get(name, {})
        state = {renamed.get(k, k): value for k, value in state.items() if k not in left_out}
    return state
