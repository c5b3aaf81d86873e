"""What ``bnerkit validate`` does: check another program's fit of a survey, or bnerkit's own."""

from __future__ import annotations

from ..errors import InputError
from ..fits.likelihood import fit_ml, fit_reml
from ..survey.model import Model
from ..validation.validate import validate
from . import inputs
from .flags import ValidateRequest
from .option_values import parse_transform, reading_options


def run_validate(request: ValidateRequest) -> bool:
    """Check the fit, print the table of checks, and say whether the fit passed."""
    if request.fit is not None and request.reported is not None:
        raise InputError("Name the fit's file after the survey or as --reported, not both.")
    reported_file = request.fit or request.reported
    model = _read_model(request)
    correlated = not request.uncorrelated

    if reported_file is None:
        fit_model = fit_ml if request.ml else fit_reml
        own_fit = fit_model(model, correlated=correlated)
        validation = validate(own_fit, tolerance=request.tolerance)
    else:
        validation = validate(
            model,
            reported=reported_file,
            reml=not request.ml,
            correlated=correlated,
            tolerance=request.tolerance,
        )
    print(validation)
    return validation.passed


def _read_model(request: ValidateRequest) -> Model:
    """Read the needed columns of the survey's file, and build the `Model` that was fitted."""
    formulas = inputs.formula_parts(request.model.formula)
    clusters = request.design.cluster
    wanted = inputs.WantedColumns(
        labels=[*request.model.domain, *inputs.not_in_formulas(clusters, formulas.right_sides)],
        values=[*formulas.responses, *clusters],
        right_sides=formulas.right_sides,
    )
    survey = inputs.read_columns(request.survey, wanted, reading_options(request.reading, "survey"))
    transforms = [parse_transform(text) for text in request.model.transform]
    return inputs.build_model(survey, request.model, request.design, transforms)
