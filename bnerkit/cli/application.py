"""The ``bnerkit`` command: its options, and how it reports trouble."""

import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from .. import __version__
from ..errors import BnerWarning, InputError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _option(text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, **settings)


def _file_option(text: str) -> Any:
    panel = "Reading files (survey=VALUE or population=VALUE sets one file)"
    return _option(text, rich_help_panel=panel)


def _design_option(text: str, *names: str) -> Any:
    return _option(text, *names, rich_help_panel="The survey's design")


def _response_option(text: str, *names: str) -> Any:
    return _option(text, *names, rich_help_panel="Beyond the paper's model of the responses")


def _release_option(text: str, *names: str, **settings: Any) -> Any:
    return _option(text, *names, rich_help_panel="Estimates to publish", **settings)


class _OneValueEach(TyperCommand):
    """Refuses a single-valued option that is given twice, of which the last would silently win."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = Counter(self.make_parser(ctx).parse_args(list(args))[2])
        for option, count in given.items():
            if count > 1 and not (option.multiple or getattr(option, "is_flag", False)):
                remedy = "Join those columns into one" if option.name == "id" else "Keep one"
                ctx.fail(f"{option.opts[0]} is given {count} times, but takes one value. {remedy}.")
        return super().parse_args(ctx, args)


@contextmanager
def _plain_messages() -> Iterator[None]:
    """Show each warning once as a line, and turn bad input and Ctrl-C into exit statuses."""
    shown: set[str] = set()

    def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", BnerWarning)
        warnings.showwarning = show
        try:
            yield
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            raise typer.Exit(2) from None
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            raise typer.Exit(130) from None


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"bnerkit {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, _option("Show the version.", "--version", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Small area estimation with the bivariate nested error regression model."""


@app.command(cls=_OneValueEach)
def demo(
    name: Annotated[
        str, typer.Argument(help="spain (synthetic, full size) or vietnam (real, known truth).")
    ] = "spain",
    out: Annotated[Path | None, _option("A folder for report.html and estimates.csv.")] = None,
    seed: Annotated[int, _option("The seed of the analysis, and of Vietnam's sample.", min=0)] = 1,
) -> None:
    """Run a whole analysis on example data."""
    with _plain_messages():
        from .demo import run_demo

        run_demo(name, out, seed)


@app.command(cls=_OneValueEach)
def estimate(
    survey: Annotated[Path, typer.Argument(help="CSV, Excel, Parquet, Stata, SPSS or SAS.")],
    formula: Annotated[
        list[str], _option('Such as "food ~ family"; once per response.', "--formula", "-f")
    ],
    domain: Annotated[
        list[str], _option("The column of domains, in both files; repeat it if several name one.")
    ],
    population: Annotated[
        Path | None,
        typer.Argument(
            help="Its units, its cells or a sample; may be a Parquet folder. Direct estimates need "
            "none."
        ),
    ] = None,
    count: Annotated[str | None, _option("The population's column of cell counts.")] = None,
    population_weights: Annotated[
        str | None, _option("The population's column of weights, if it is a sample.")
    ] = None,
    id: Annotated[str | None, _option("The column of unit ids, in both files.")] = None,
    link: Annotated[str | None, _option("Where the sample is: id, cells, rest or none.")] = None,
    means: Annotated[
        bool, _option("The population has one row of covariate means per domain.", "--means")
    ] = False,
    weights: Annotated[
        str | None, _design_option("Design weights, for direct estimates and --weighted.")
    ] = None,
    weighted: Annotated[
        bool, _design_option("Let the weights enter the model's fit and prediction.", "--weighted")
    ] = False,
    unscaled: Annotated[
        bool, _design_option("As --weighted, with the weights as given, like emdi.", "--unscaled")
    ] = False,
    cluster: Annotated[
        list[str] | None, _design_option("The column of sampling clusters; may repeat.")
    ] = None,
    cluster_size: Annotated[
        float | None, _design_option("Units per cluster, for a population without that column.")
    ] = None,
    strata: Annotated[
        list[str] | None,
        _design_option(
            "The strata, for direct errors. If they lie within domains, repeat it to name both."
        ),
    ] = None,
    nest: Annotated[
        bool | None,
        _design_option(
            "Whether cluster codes restart in each domain, or name one cluster wherever found.",
            "--nest/--no-nest",
        ),
    ] = None,
    certainty: Annotated[
        str | None, _design_option("A column that is 1 for clusters taken with certainty.")
    ] = None,
    replicate_weights: Annotated[
        list[str] | None,
        _design_option("Their columns, for direct errors: a pattern such as 'rep*'; may repeat."),
    ] = None,
    replicate_factor: Annotated[
        float | None, _design_option("What the replicates' sum of squares is multiplied by.")
    ] = None,
    unit_weights: Annotated[
        str | None, _option("What each unit counts for, such as household size; in both files.")
    ] = None,
    transform: Annotated[
        list[str] | None,
        _option(
            "log (default), identity, shifted-log or box-cox, with a fixed parameter as in "
            "box-cox:0.5; once, or once per response."
        ),
    ] = None,
    zeros: Annotated[
        bool, _response_option("Model whether a response is zero, and its size if not.", "--zeros")
    ] = False,
    variance: Annotated[
        str, _response_option("common, or domain for an error scale in each domain.")
    ] = "common",
    errors: Annotated[
        str, _response_option("normal, or empirical to draw from the residuals.")
    ] = "normal",
    keep_missing: Annotated[
        bool, _response_option("Keep rows that have one of two responses.", "--keep-missing")
    ] = False,
    indicator: Annotated[
        list[str] | None,
        _option(
            "Such as mean_food, ratio_of_means, head_count:food:900, poverty_gap:food:900, "
            "squared_poverty_gap:food:900, quantile:food:0.5, gini:food, theil:food, "
            "quintile_share_ratio:food or ratio_above:0.4; may repeat. A threshold may be a "
            "column, or 60% for that much of the median. In place of a response, total is the "
            "responses' sum and total/hhsize that sum per head, as in mean:total/hhsize."
        ),
    ] = None,
    method: Annotated[
        list[str] | None,
        _option(
            "ebp (default), bayes, univariate or direct; the rivals fay-herriot, greg, synthetic "
            "and boosted; or the PyMC models flexible, gamma and "
            "logistic. May repeat."
        ),
    ] = None,
    groups: Annotated[
        list[str] | None, _option("Estimate for this column's groups, or 'all'; may repeat.")
    ] = None,
    mse: Annotated[
        str,
        _release_option(
            "unconditional, the paper's; conditional, at each domain's level; analytic."
        ),
    ] = "unconditional",
    benchmark: Annotated[
        list[str] | None,
        _release_option("direct; known values such as mean_food=5200; or a file of them by group."),
    ] = None,
    benchmark_by: Annotated[
        list[str] | None, _release_option("Benchmark within this column's groups; may repeat.")
    ] = None,
    release: Annotated[
        bool, _release_option("Add quality flags, and the gain over direct estimates.", "--release")
    ] = False,
    cv_limits: Annotated[
        str | None, _release_option("The CVs for caution and to suppress: 0.2,0.3 by default.")
    ] = None,
    min_n: Annotated[
        int | None, _release_option("Flag areas with a smaller sample to suppress.", min=0)
    ] = None,
    bootstrap: Annotated[int, _option("Replicates; 0 gives plug-in errors.", min=0)] = 400,
    level: Annotated[float, _option("The level of the intervals.")] = 0.95,
    algorithm: Annotated[str, _option("auto, simulate or paper.")] = "auto",
    draws: Annotated[int, _option("Draws of the population, where simulated.", min=2)] = 200,
    max_units: Annotated[float | None, _option("Raises the limit on simulated units.")] = None,
    seed: Annotated[int | None, _option("Makes the result repeatable.", min=0)] = None,
    jobs: Annotated[int, _option("Processes; -1 uses every core.")] = 1,
    out: Annotated[Path | None, _option("A .csv, .tsv, .parquet or .xlsx file.")] = None,
    report: Annotated[Path | None, _option("A self-contained .html page.")] = None,
    sep: Annotated[list[str] | None, _file_option("The separator, such as ';' or tab.")] = None,
    decimal: Annotated[list[str] | None, _file_option("The decimal mark.")] = None,
    thousands: Annotated[list[str] | None, _file_option("The thousands separator.")] = None,
    encoding: Annotated[list[str] | None, _file_option("Such as cp1250.")] = None,
    sheet: Annotated[
        list[str] | None, _file_option("A sheet's name, or its number from 1.")
    ] = None,
    header_row: Annotated[list[str] | None, _file_option("The header's line, from 1.")] = None,
    missing: Annotated[list[str] | None, _file_option("A missing value; may repeat.")] = None,
    codes: Annotated[list[str] | None, _file_option("A column of labels; may repeat.")] = None,
) -> None:
    """Estimate domain means, ratios and other indicators from a survey file and a population file.

    Formulas are run as code. The table goes to standard output, as CSV unless that is a terminal.
    """
    with _plain_messages():
        from ..indicators.base import columns_read
        from ..results.release import check_rules
        from ..survey.model import Model
        from ..uncertainty.weights import weighting_for
        from . import commands, inputs
        from .option_values import (
            parse_benchmark,
            parse_indicators,
            parse_limits,
            parse_transform,
            reading_options,
        )

        methods = method or ["ebp"]
        transforms = [parse_transform(text) for text in transform or ["log"]]
        responses, right_sides = inputs.formula_parts(formula)
        indicators = parse_indicators(indicator or [], responses) or None
        commands.check_request(
            methods, [survey, *filter(None, [population]), *(benchmark or [])], out, report
        )
        targets = parse_benchmark(benchmark or [], benchmark_by or [])
        rules: dict[str, Any] = {}
        if release or cv_limits is not None or min_n is not None:
            rules = {"cv_limits": parse_limits(cv_limits), "min_n": min_n or 0}
            check_rules(**rules)
            if mse != "conditional" and bootstrap and commands.BOOTSTRAPPED & set(methods):
                commands.say(
                    "Warning: The flags rest on the paper's MSE, which overstates the CV of a poor "
                    "area's mean. Add --mse conditional."
                )
        if targets is not None and set(methods) <= commands.WITHOUT_MODEL:
            raise InputError(
                "--benchmark moves a model's estimates. Add --method ebp, or leave it out."
            )
        areas = [name for name in [*(groups or []), *(benchmark_by or [])] if name != "all"]
        lines = list(columns_read([item for item in indicators or [] if not isinstance(item, str)]))
        of_population: dict[str, Any] = {"count": count, "weights": population_weights, "id": id}
        of_population |= {"link": link, "cluster_size": cluster_size}
        if population is None:
            commands.check_without_population(methods, of_population | {"means": means or None})
        if means and (count is None or population_weights is not None):
            raise InputError("--means needs the column of domain sizes. Give it as --count alone.")
        if cluster_size is not None and not cluster:
            raise InputError(
                "--cluster-size needs the survey's clusters. Name them with --cluster."
            )
        reading = {
            "codes": codes,
            "sep": sep,
            "decimal": decimal,
            "thousands": thousands,
            "encoding": encoding,
            "sheet": sheet,
            "header_row": header_row,
            "missing": missing,
        }
        linked_id = id if link in (None, "id", "rest") else None
        design = [*(cluster or []), *(strata or [])]
        subgroups = [name for name in areas if name not in [*domain, *design]]
        coded = inputs.not_in_formulas(subgroups, right_sides)
        of_survey = reading_options(reading, "survey")
        replicates = inputs.matching_columns(survey, replicate_weights or [], weights, of_survey)
        sample = inputs.read_columns(
            survey,
            [*domain, linked_id, *inputs.not_in_formulas(design, right_sides), *coded],
            [*responses, weights, *design, certainty, *replicates],
            right_sides,
            of_survey,
            optional=[unit_weights, *lines, *subgroups],
        )
        model = Model(
            formula,
            sample,
            domain=domain,
            transform=transforms if len(transforms) > 1 else transforms[0],
            weights=weights,
            cluster=cluster or None,
            strata=strata or None,
            nest=nest,
            certainty=certainty,
            replicate_weights=replicates or None,
            replicate_factor=replicate_factor,
            zeros=zeros,
            variance=variance,
            errors=errors,
            missing="keep" if keep_missing else "drop",
        )
        weighting = weighting_for(model, "unscaled" if unscaled else weighted).option
        target = (
            None
            if population is None
            else inputs.open_population(
                population,
                model,
                of_population | {"id": linked_id},
                coded,
                [unit_weights, *lines, *subgroups],
                reading_options(reading, "population"),
                means=means,
            )
        )
        limit = {} if max_units is None else {"max_units": max_units}
        results, failures = commands.run_methods(
            model,
            target,
            methods,
            seed,
            bootstrap,
            {
                "indicators": indicators,
                "level": level,
                "groups": groups or None,
                "unit_weights": unit_weights,
            },
            {"algorithm": algorithm, "draws": draws, "n_jobs": jobs, "mse": mse}
            | limit
            | {"benchmark": targets, "benchmark_by": benchmark_by or None},
            weighting,
        )
        files = {
            "survey file": survey.name,
            "population file": population.name if population else "none",
        }
        commands.deliver(results, failures, out, report, rules, files)


def _print_r_function(wanted: bool) -> None:
    if wanted:
        print(Path(__file__).with_name("write_fit.R").read_text(encoding="utf-8"), end="")
        raise typer.Exit


@app.command(cls=_OneValueEach)
def validate(
    survey: Annotated[Path, typer.Argument(help="The survey that was fitted, one row per unit.")],
    formula: Annotated[
        list[str], _option('Such as "food ~ family"; once per response.', "--formula", "-f")
    ],
    domain: Annotated[list[str], _option("The column of domains; may repeat.")],
    fit: Annotated[
        Path | None,
        typer.Argument(help="The other program's fit, as JSON. Without it, bnerkit's is checked."),
    ] = None,
    reported: Annotated[Path | None, _option("Another way to name that file.")] = None,
    cluster: Annotated[list[str] | None, _option("The column of clusters; may repeat.")] = None,
    transform: Annotated[
        list[str] | None, _option("As in estimate: log (default), identity, or box-cox:0.5.")
    ] = None,
    keep_missing: Annotated[
        bool, _option("Keep rows that have one of two responses.", "--keep-missing")
    ] = False,
    ml: Annotated[bool, _option("The fit is by maximum likelihood.", "--ml")] = False,
    uncorrelated: Annotated[
        bool, _option("The fit has every correlation at zero.", "--uncorrelated")
    ] = False,
    tolerance: Annotated[float, _option("Standard errors from the maximum that pass.")] = 0.05,
    r_function: Annotated[
        bool,
        _option(
            "Print the R function that writes the JSON file, and stop.",
            "--r-function",
            callback=_print_r_function,
            is_eager=True,
        ),
    ] = False,
    sep: Annotated[list[str] | None, _file_option("The separator, such as ';' or tab.")] = None,
    decimal: Annotated[list[str] | None, _file_option("The decimal mark.")] = None,
    thousands: Annotated[list[str] | None, _file_option("The thousands separator.")] = None,
    encoding: Annotated[list[str] | None, _file_option("Such as cp1250.")] = None,
    sheet: Annotated[list[str] | None, _file_option("A sheet's name or number.")] = None,
    header_row: Annotated[list[str] | None, _file_option("The row of column names.")] = None,
    missing: Annotated[list[str] | None, _file_option("A code for missing; may repeat.")] = None,
    codes: Annotated[list[str] | None, _file_option("A column of labels; may repeat.")] = None,
) -> None:
    """Check a REML fit from R, SAS, Stata or any other program. The status is 3 if it fails."""
    with _plain_messages():
        from ..fits.likelihood import fit_ml, fit_reml
        from ..survey.model import Model
        from ..validation.validate import validate as check
        from . import inputs
        from .option_values import parse_transform, reading_options

        if fit is not None and reported is not None:
            raise InputError("Name the fit's file after the survey or as --reported, not both.")
        (responses, right_sides), design = inputs.formula_parts(formula), cluster or []
        reading = {"codes": codes, "sep": sep, "decimal": decimal, "thousands": thousands}
        reading |= {"encoding": encoding, "sheet": sheet, "header_row": header_row}
        sample = inputs.read_columns(
            survey,
            [*domain, *inputs.not_in_formulas(design, right_sides)],
            [*responses, *design],
            right_sides,
            reading_options(reading | {"missing": missing}, "survey"),
        )
        transforms = [parse_transform(text) for text in transform or ["log"]]
        model = Model(
            formula,
            sample,
            domain=domain,
            transform=transforms if len(transforms) > 1 else transforms[0],
            cluster=cluster or None,
            missing="keep" if keep_missing else "drop",
        )
        options: dict[str, Any] = {"correlated": not uncorrelated}
        if (path := fit or reported) is None:
            found = check((fit_ml if ml else fit_reml)(model, **options), tolerance=tolerance)
        else:
            found = check(model, reported=path, reml=not ml, tolerance=tolerance, **options)
        print(found)
        raise typer.Exit(0 if found.passed else 3)


def main() -> None:
    """Run the command line."""
    app(prog_name="bnerkit")
