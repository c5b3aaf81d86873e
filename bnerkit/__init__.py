"""Small area estimation with the bivariate nested error regression (BNER) model.

The public names are listed in ``__init__.pyi`` and load on first use, so that importing the
package stays quick. Everything else, module paths included, is private.

The folders, in order. Each imports only from those above it, and no import runs in a circle, even
inside functions or under ``TYPE_CHECKING``; ``tests/test_architecture.py`` enforces that.

    plain/             the plain twins                                 likelihood.py
    core/              arrays only: likelihoods, optimiser, laws       laws.py
    files/             reading and writing tables                      read.py
    data/              tables to arrays, with the input checks         model.py, joining.py
    predict/           indicators, the plan, its routes, `Estimates`   predictor.py
    checks/estimates/  estimates against the survey                    verdicts.py
    engines/           what fits share, likelihood, direct estimates   base_fit.py
    bayes/             priors, samplers, and any PyMC model            fit.py
    checks/fits/       `validate` and `compare_models`                 validate.py
    study/             scenarios, studies, cross-validation            run.py
    report/            `compare`, figures, the page                    comparison.py
    cli/               the command line                                application.py
    models/, rivals/   leaves, which use only public names             logistic.py, regression.py

An option that many files test for is hard to read, and harder to combine with the next one. So each
has a home:

    zeros=True             estimation/hurdle.py, which wraps a law
    variance=, errors=     estimation/scales.py and residuals.py, which replace its errors
    missing="keep"         estimation/pattern_likelihood.py to fit, predict/halves.py to predict
    cluster=               estimation/pattern_likelihood.py to fit, census/clustering.py to predict
    weighted=              uncertainty/weights.py
    strata= and the like   survey/design/ reads them, design_based/variances.py uses them
    Population(weights=)   predict/population_error.py
    benchmark=             uncertainty/benchmarks/to_targets.py

- Only ``bayes`` and ``models`` import PyMC, ArviZ, nutpie or numba, and only
  ``fits/univariate.py`` imports statsmodels. ``study/methods.py`` knows the leaves by name
  alone.
- Other modules reach a model's arrays through `survey_of`, and a population's through `source_of`.
- Rows, cells and domains are sorted by content, so the order of the input cannot matter.
- Randomness comes from ``running.stream(seed, *key)``. Work is cut into blocks by the problem's
  size alone, so ``n_jobs`` cannot matter.
- Settings of the whole process are changed only through ``settings.py``, which is safe in threads.
- No stored format holds a private name, so code can be renamed freely.
"""

import lazy_loader as _lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
