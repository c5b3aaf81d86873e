"""Warnings for a normal model that puts units where a transformation or an indicator fails."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import ndtr

from ..census.census import Census
from ..core.arrays import Array
from ..core.laws import Law, NestedErrorLaw, Units
from ..core.noise import Streams
from ..errors import DataWarning, listing, warn
from ..indicators.indicator import Indicator, responses_read
from ..survey.model import Model, survey_of
from ..survey.transforms import BoxCox, to_responses

_UNITS, _CELLS = 50_000, 200_000  # the most that a check looks at


def check_support(
    model: Model, census: Census, law: Law, indicators: Sequence[Indicator], notes: list[str]
) -> None:
    """Raise whichever of the warnings apply under a typical law."""
    # Domain means say nothing of single units, and give only ratios of whole domains' totals.
    signs_matter = (
        not census.terms.means_only
        and any(g.lower < 0 for g in model.transforms)
        and any(item._divides_by_total or item._amount_assumed_positive for item in indicators)
    )
    has_box_cox = any(isinstance(g, BoxCox) for g in model.transforms)
    if not (signs_matter or has_box_cox) or not len(census.cells):
        return
    law, domain = law.marginal(census.levels), census.levels[-1].domain
    census = census.by_group.with_areas(census.areas.labels, census.slices.area[domain])
    y, density = _units_like_the_surveys(model, law, len(domain)), law.density()
    messages: list[str] = []
    for k, transform in enumerate(model.transforms):
        if isinstance(transform, BoxCox) and transform._has_pole:
            if density and not all(item._ignores_upper_tail for item in indicators):
                messages += _ceiling(census, density.linear[0], k, model.responses[k], transform)
        elif (outside := transform._outside(y[:, k]).mean()) > 1e-3:
            messages.append(
                f"About {outside:.1%} of simulated units fall below the range of the "
                f"transformation of {model.responses[k]!r} ({transform}), and count as "
                f"{transform.lower:g}. A lower power would avoid that."
            )
    for message in [*messages, *_signs(model, indicators, to_responses(model.transforms, y))]:
        warn(message, DataWarning, notes)


def _units_like_the_surveys(model: Model, law: Law, domains: int) -> Array:
    """Draw y for units with the survey's covariates, each in a domain picked at random."""
    rng, x = np.random.default_rng(0), survey_of(model).x
    units, streams = Units(x[rng.integers(len(x), size=_UNITS)], np.arange(_UNITS)), Streams([rng])
    law = law.in_domains(rng.integers(domains, size=_UNITS)).draw_effects([], streams)
    return law.draw_units(units, streams)[0]


def _ceiling(
    census: Census, law: NestedErrorLaw, k: int, response: str, transform: BoxCox
) -> Iterator[str]:
    """Name the domains where draws beyond Box-Cox's range make up over 1% of the total."""
    rows = slice(None, None, 1 + len(census.cells) // _CELLS)
    domain, weight = census.cells.slice_index[rows], census.cells.weight_sum(1, rows)
    centre = law.location(Units(census.cells.x[rows], domain))[0, :, k]
    spread = np.sqrt(law.errors.cov[0, k, k] + law.effects.cov[0, domain, k, k])
    ceiling = np.array(transform.ceiling, dtype=float)
    held = ndtr((centre - transform.forward(ceiling)) / spread) * (ceiling + transform.shift)
    usual = transform.inverse(centre) + transform.shift
    excess = np.bincount(
        census.slices.area[domain], weight * (held - 0.01 * usual), census.area_count
    )
    if (excess > 0).any():
        yield (
            f"Under a negative power ({transform}) the model has no finite mean, so simulated "
            f"values of {response!r} stop at {ceiling:.4g}. That choice moves the "
            f"total by over 1% in {listing(census.areas.labels[excess > 0])}. Use a log, or "
            "bk.BoxCox(bounds=(0, 2))."
        )


def _signs(model: Model, indicators: Sequence[Indicator], z: Array) -> Iterator[str]:
    # A log is no remedy for a response that really is zero or negative.
    survey = survey_of(model).z
    has_negatives, has_zeros = np.any([survey < 0, survey == 0], axis=1)
    has_shares = any(item._divides_by_total for item in indicators)
    if has_shares and (share := (z.sum(1) <= 0).mean()) > 1e-4:
        remedy = "Use a log for both responses" + ", with zeros=True" * bool(has_zeros.any())
        yield (
            f"The model gives about {share:.2%} of units a total z1 + z2 of zero or less, so "
            "estimates of ratios can be erratic. "
            + ("Ask" if has_negatives.any() else f"{remedy}, or ask")
            + " only for the means."
        )
    for item in indicators:
        read = responses_read(item, z.shape[1])
        amount = item._amount_assumed_positive
        if amount and (share := (z[:, read].sum(1) < 0).mean()) > 0.01:
            remedy = "Use a log" + " with zeros=True" * bool(has_zeros[read].any()) + ", or"
            if has_negatives[read].any():
                remedy = "The survey has negative values too, so"
            yield (
                f"The model gives about {share:.0%} of units a negative {amount!r}, so "
                f"{item.name!r} can be erratic and leave (0, 1). {remedy} describe the spread by "
                "quantiles."
            )
