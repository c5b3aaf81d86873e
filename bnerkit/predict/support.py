"""Warnings for a model that puts units where a transformation or an indicator fails.

A normal y can take any value, but not every value makes sense once the transformation is undone:

- A Box-Cox transformation with a positive power has a lowest y, and draws can fall below it.
- One with a negative power has a highest y, near which z is infinite. Draws stop at a *ceiling*.
- Without a log, z can be negative, which upsets shares and measures of inequality.

In the shapes, K counts the responses.
"""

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

_TRIAL_UNITS = 50_000  # the units that are drawn to see where the model puts them
_MOST_CELLS = 200_000  # the most cells that the check of a ceiling looks at

# A warning is given beyond these shares.
_MOST_BELOW_RANGE = 1e-3  # of the units, with a y below the range of its transformation
_MOST_WITHOUT_POSITIVE_TOTAL = 1e-4  # of the units, with z1 + z2 <= 0
_MOST_NEGATIVE = 0.01  # of the units, with a negative amount
_MOST_FROM_CEILING = 0.01  # of an area's total, coming from draws that stop at the ceiling


def check_support(
    model: Model, census: Census, law: Law, indicators: Sequence[Indicator], notes: list[str]
) -> None:
    """Give whichever of the warnings apply to a typical distribution, and add them to ``notes``."""
    has_box_cox = any(isinstance(transform, BoxCox) for transform in model.transforms)
    needs_check = has_box_cox or _signs_matter(model, census, indicators)
    if not needs_check or not len(census.cells):
        return

    # Treat any clusters as domains, with the effect u + v, but keep them in their own areas.
    law = law.marginal(census.levels)
    groups = census.levels[-1]  # the clusters if there are any, or else the domains
    area_of_group = census.slices.area[groups.domain]
    by_group = census.by_group.with_areas(census.areas.labels, area_of_group)

    y = _draw_units_like_the_surveys(model, law, by_group.slice_count)
    messages = list(_range_warnings(model, by_group, law, indicators, y))
    z = to_responses(model.transforms, y)
    messages.extend(_total_warning(model, indicators, z))
    messages.extend(_negative_amount_warnings(model, indicators, z))
    for message in messages:
        warn(message, DataWarning, notes)


def _signs_matter(model: Model, census: Census, indicators: Sequence[Indicator]) -> bool:
    """Say whether the model allows negative responses, and some indicator is upset by them."""
    if census.terms.means_only:
        # Domain means say nothing of single units, and give only ratios of whole domains' totals.
        return False
    can_be_negative = any(transform.lower < 0 for transform in model.transforms)
    assumes_positive = any(
        indicator._divides_by_total or indicator._amount_assumed_positive
        for indicator in indicators
    )
    return can_be_negative and assumes_positive


def _draw_units_like_the_surveys(model: Model, law: Law, domain_count: int) -> Array:
    """Draw y ``(units, K)`` for units with the survey's covariates, each in a random domain."""
    rng = np.random.default_rng(0)  # a fixed seed, so that the warnings are always the same
    streams = Streams([rng])
    survey_x = survey_of(model).x
    x = survey_x[rng.integers(len(survey_x), size=_TRIAL_UNITS)]
    domains = rng.integers(domain_count, size=_TRIAL_UNITS)

    # Each unit is a group of its own, and so has its own draw of its domain's effect.
    law_given_effects = law.in_domains(domains).draw_effects([], streams)
    units = Units(x, group=np.arange(_TRIAL_UNITS))
    return law_given_effects.draw_units(units, streams)[0]


def _range_warnings(
    model: Model, census: Census, law: Law, indicators: Sequence[Indicator], y: Array
) -> Iterator[str]:
    """Yield a warning for each response whose draws ``y`` leave the range of its transformation.

    A negative Box-Cox power has a *pole*, a y at which z is infinite. Draws near it are too rare to
    count, so that case is judged by a formula. For any other, the draws out of range are counted.
    """
    density = law.density()
    upper_tail_matters = not all(indicator._ignores_upper_tail for indicator in indicators)
    for k, transform in enumerate(model.transforms):
        response = model.responses[k]
        if isinstance(transform, BoxCox) and transform._has_pole:
            if density is not None and upper_tail_matters:
                regression_of_responses = density.linear[0]  # any others are for zeros
                yield from _ceiling_warning(census, regression_of_responses, k, response, transform)
            continue
        share_outside = transform._outside(y[:, k]).mean()
        if share_outside > _MOST_BELOW_RANGE:
            yield (
                f"About {share_outside:.1%} of simulated units fall below the range of the "
                f"transformation of {response!r} ({transform}), and count as "
                f"{transform.lower:g}. A lower power would avoid that."
            )


def _ceiling_warning(
    census: Census, law: NestedErrorLaw, k: int, response: str, transform: BoxCox
) -> Iterator[str]:
    """Yield a warning if draws of response ``k`` at the ceiling make over 1% of an area's total.

    Such draws are too rare to simulate. A unit's expected part in them is its normal probability
    of passing the ceiling, times the ceiling. That is held against its median, g^-1(x'beta + u).
    """
    step = 1 + len(census.cells) // _MOST_CELLS
    cells = slice(None, None, step)
    slice_index = census.cells.slice_index[cells]
    mean_y = law.location(Units(census.cells.x[cells], slice_index))[0, :, k]
    sd_y = np.sqrt(law.errors.cov[0, k, k] + law.effects.cov[0, slice_index, k, k])

    ceiling = np.array(transform.ceiling, dtype=float)
    chance_of_ceiling = ndtr((mean_y - transform.forward(ceiling)) / sd_y)
    from_ceiling = chance_of_ceiling * (ceiling + transform.shift)
    median = transform.inverse(mean_y) + transform.shift
    excess = census.cells.weight_sum(1, cells) * (from_ceiling - _MOST_FROM_CEILING * median)
    is_affected = np.bincount(census.slices.area[slice_index], excess, census.area_count) > 0
    if is_affected.any():
        yield (
            f"Under a negative power ({transform}) the model has no finite mean, so simulated "
            f"values of {response!r} stop at {ceiling:.4g}. That choice moves the "
            f"total by over 1% in {listing(census.areas.labels[is_affected])}. Use a log, or "
            "bk.BoxCox(bounds=(0, 2))."
        )


def _total_warning(model: Model, indicators: Sequence[Indicator], z: Array) -> Iterator[str]:
    """Yield a warning if an indicator divides by z1 + z2, and draws ``z`` make that 0 or less."""
    if not any(indicator._divides_by_total for indicator in indicators):
        return
    share = (z.sum(1) <= 0).mean()
    if share <= _MOST_WITHOUT_POSITIVE_TOTAL:
        return

    # A log alone is no remedy for a response that really is zero or negative.
    survey = survey_of(model).z
    if (survey < 0).any():
        remedy = "Ask"
    elif (survey == 0).any():
        remedy = "Use a log for both responses, with zeros=True, or ask"
    else:
        remedy = "Use a log for both responses, or ask"
    yield (
        f"The model gives about {share:.2%} of units a total z1 + z2 of zero or less, so "
        f"estimates of ratios can be erratic. {remedy} only for the means."
    )


def _negative_amount_warnings(
    model: Model, indicators: Sequence[Indicator], z: Array
) -> Iterator[str]:
    """Yield a warning for each indicator that needs a positive amount, which ``z`` often lacks."""
    for indicator in indicators:
        amount = indicator._amount_assumed_positive
        if not amount:
            continue
        is_read = responses_read(indicator, z.shape[1])
        share = (z[:, is_read].sum(1) < 0).mean()
        if share <= _MOST_NEGATIVE:
            continue

        survey = survey_of(model).z[:, is_read]
        if (survey < 0).any():
            remedy = "The survey has negative values too, so"
        elif (survey == 0).any():
            remedy = "Use a log with zeros=True, or"
        else:
            remedy = "Use a log, or"
        yield (
            f"The model gives about {share:.0%} of units a negative {amount!r}, so "
            f"{indicator.name!r} can be erratic and leave (0, 1). {remedy} describe the spread by "
            "quantiles."
        )
