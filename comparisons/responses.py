"""Zeros, unequal spread, heavy tails and missing halves; and how often the checks warn.

Pakistan is left out unless BNERKIT_REFERENCE names a folder that holds pakistan.csv.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from _common import arguments, checkpoint, save
from _designs import pakistan, scenario, summarise, vietnam
from scipy.special import expit

import bnerkit as bk
from bnerkit.study.measures import covers

BOOTSTRAP = {"bootstrap": 79, "draws": 25}
PLUG_IN = {"bootstrap": 0}
NO_INTERVALS = {"bootstrap": 0, "level": None}
CHAINS = {"draws": 500, "tune": 400, "chains": 2, "progress": False}


@dataclass
class Variant:
    """A method that first gives the replicate's model other ``options``."""

    options: dict = field(default_factory=dict)
    predict: dict | None = None  # None for Bayes
    indicators: list | None = None
    lose: str | None = None
    weighted: bool = False
    terms: str | None = None

    def __call__(self, model, population, rng):
        data = model.data if self.lose is None else lose(model, self.lose)
        design = {"domain": model.domain, "weights": model.weights, "cluster": model.cluster}
        formulas = [f"{name} ~ {self.terms}" for name in model.responses] if self.terms else None
        model = bk.Model(formulas or model.formulas, data, **design | self.options)
        if self.predict:
            fit = bk.fit_reml(model, weighted=self.weighted)
        else:
            fit = bk.fit_bayes(model, rng=rng, **CHAINS)
        shared = {"indicators": self.indicators, "rng": rng, "progress": False}
        estimates = fit.predict(population, **shared, **(self.predict or {}))
        failed = (estimates.check()["verdict"] == "fail").any()
        return estimates.table.assign(warned=float(failed))


def lose(model, how):
    """Take 30% of the second response away: by chance, or mostly where the first is high."""
    data, (first, second) = model.data, model.responses
    rng = np.random.default_rng(int(data["_unit"].sum()))  # the same for every method
    chance = 0.3 if how == "by chance" else 0.6 * expit(4 * data[first].rank(pct=True) - 2)
    return data.assign(**{second: data[second].mask(rng.random(len(data)) < chance)})


def simple_samples(frame, responses, **options):
    formulas = [f"{name} ~ {frame.terms}" for name in responses]
    design = {"domain": frame.small, "sample_size": frame.units}
    return bk.DesignScenario(formulas, frame.data, **design, **options)


def zeros(frames, predict):
    for item in ("education", "tobacco") if "Pakistan" in frames else ():
        frame = frames["Pakistan"]
        data = frame.data.assign(rest=frame.data.eval(f"food + nonfood - {item}"))
        source = simple_samples(frame._replace(data=data), [item, "rest"], zeros=True)
        indicators = [f"mean_{item}", "mean_of_ratios", "ratio_of_means"]
        variant = partial(Variant, indicators=indicators)
        methods = {"zeros, Box-Cox": variant({"zeros": True, "transform": "box-cox"}, predict)}
        if predict:
            refined = {
                "zeros": True,
                "transform": "box-cox",
                "variance": "domain",
                "errors": "empirical",
            }
            methods["zeros, Box-Cox, scales, residuals"] = variant(refined, predict)
            methods["zeros, log"] = variant({"zeros": True}, PLUG_IN)
            for name, shifted in {"Log(1)": bk.Log(1), "shifted-log": "shifted-log"}.items():
                methods[name] = Variant({"transform": [shifted, "log"]}, PLUG_IN, indicators[:1])
        yield item, source, indicators, methods


def zeros_scales(frames, predict):
    """Try scales where Bayes misses in `zeros`. It has no empirical errors."""
    if "Pakistan" in frames and not predict:
        item, source, indicators, _ = next(zeros(frames, predict))
        options = {"zeros": True, "transform": "box-cox", "variance": "domain"}
        yield (
            item,
            source,
            indicators,
            {"zeros, Box-Cox, scales": Variant(options, None, indicators)},
        )


def zeros_share(frames, predict):
    """Find which part of `zeros` is biased. A head count below any amount is the share of zeros."""
    if "Pakistan" in frames and predict:
        item, source, indicators, _ = next(zeros(frames, predict))
        line = frames["Pakistan"].data[item].pipe(lambda own: own[own > 0].min() / 2)
        indicators = [indicators[0], bk.head_count(item, line, name="share_of_zeros")]
        method = Variant({"zeros": True, "transform": "box-cox"}, NO_INTERVALS, indicators)
        yield item, source, indicators, {"zeros, Box-Cox": method}


def spread(frames, predict):
    for name, frame in frames.items():
        line = frame.data["nonfood"].quantile(0.2)
        indicators = [bk.gini("nonfood"), bk.head_count("nonfood", line)]
        options = {"scales": {"variance": "domain"}}
        if predict:
            options |= {"scales, residuals": {"variance": "domain", "errors": "empirical"}}
            options |= {"the paper's": {}}
        methods = {label: Variant(own, predict, indicators) for label, own in options.items()}
        yield name, simple_samples(frame, ["nonfood"]), indicators, methods


def spread_terms(frames, predict):
    """Try another model where `spread` misses. It was chosen after that result, in a pilot."""
    if "Pakistan" in frames and predict:
        frame = frames["Pakistan"]
        _, _, indicators, _ = next(spread({"Pakistan": frame}, predict))
        options = {"variance": "domain", "errors": "empirical", "cluster": "psu"}
        method = Variant(
            options, predict, indicators, terms=frame.terms.replace("rooms", "log(rooms)")
        )
        source = simple_samples(frame, ["nonfood"], columns=["psu"])
        yield "Pakistan", source, indicators, {"scales, residuals, clusters, log(rooms)": method}


def tails(frames, predict):
    for shape in ("heavy-tailed", "skewed") if predict else ():
        source = bk.ModelScenario(domains=30, errors=shape)
        methods = {"the paper's": Variant({}, predict)}
        yield (
            shape,
            source,
            None,
            methods | {"residuals": Variant({"errors": "empirical"}, predict)},
        )


def halves(frames, predict):
    for name, frame in frames.items():
        methods = {
            f"{missing}, {how}": Variant(
                {"missing": missing},
                PLUG_IN if predict and missing == "drop" else predict,
                lose=how,
            )
            for how in ("by chance", "by the other")
            for missing in (("drop", "keep") if predict else ("keep",))
        }
        yield name, simple_samples(frame, frame.responses), None, methods


def with_designs(frames, predict):
    """Draw clusters, and then units, in favour of the rich."""
    if "Pakistan" in frames and predict:
        frame = frames["Pakistan"]
        data = frame.data.assign(rest=frame.data.eval("food + nonfood - education"))
        frame = frame._replace(data=data, responses=("education", "rest"))
        options = {"zeros": True, "transform": "box-cox"}
        method = Variant(options, predict, weighted=True)
        yield (
            "Pakistan education",
            scenario(frame, "combined", zeros=True),
            None,
            {"zeros, Box-Cox": method},
        )
    if predict:
        options = {"missing": "keep", "variance": "domain", "errors": "empirical"}
        method = Variant(options, predict, lose="by chance", weighted=True)
        yield (
            "Vietnam",
            scenario(frames["Vietnam"], "combined"),
            None,
            {"halves, scales, residuals": method},
        )


def true_model(frames, predict):
    """Make the paper's model true: scales can only cost, and any warning is a false alarm."""
    indicators = [
        "mean_z1",
        "mean_of_ratios",
        "ratio_of_means",
        bk.gini("z1"),
        bk.head_count("z1", 1),
    ]
    for domains, size in ((10, 5), (30, 10), (50, 25)) if predict else ((30, 10),):
        sizes = {"domains": domains, "sample_size": size}
        source = bk.ModelScenario(**sizes, beta=((0.5, 0.5), (1.0, 0.5)), var_u=(0.15, 0.2))
        variant = partial(Variant, predict=predict and PLUG_IN, indicators=indicators)
        methods = {"the paper's": variant(), "scales": variant({"variance": "domain"})}
        yield f"D={domains}, n={size}", source, indicators, methods


PARTS = {
    part.__name__: part
    for part in (
        zeros,
        zeros_scales,
        zeros_share,
        spread,
        spread_terms,
        tails,
        halves,
        with_designs,
        true_model,
    )
}


def where_misses_fall(study):
    """Return the median domain's coverage, and the worst tenth's share of all the misses."""
    rows, keys = study.replicates, ["scenario", "indicator", "method"]
    rows = rows[rows["lower"].notna()]
    missed = ~covers(rows["lower"], rows["upper"], rows["truth"])
    rates = missed.groupby([rows[key] for key in [*keys, "domain"]]).mean().groupby(keys)
    columns = {
        "median_coverage": 100 - 100 * rates.median(),
        "misses_in_worst_tenth": rates.agg(
            lambda own: 100 * own.nlargest(round(len(own) / 10)).sum() / (own.sum() or np.nan)
        ),
    }
    return pd.DataFrame(columns).rename_axis(index={"scenario": "population"}).reset_index()


def parts_option(parser):
    parser.add_argument("--only", choices=PARTS, nargs="+", help="the parts to run")
    parser.add_argument("--engine", choices=["likelihood", "bayes"], help="keep the other's rows")


if __name__ == "__main__":
    args = arguments(__doc__, parts_option)
    frames = {"Vietnam": vietnam(), "Pakistan": None if args.quick else pakistan()}
    frames = {name: frame for name, frame in frames.items() if frame}
    engines = {"likelihood": (BOOTSTRAP, 200), "bayes": (None, 50)}
    if args.quick:
        engines = {"likelihood": ({"bootstrap": 3, "draws": 3}, 2), "bayes": (None, 2)}
    engines = {args.engine: engines[args.engine]} if args.engine else engines
    for part in args.only or PARTS:
        tables = []
        for engine, (predict, replicates) in engines.items():
            if args.quick and engine == "bayes" and part != "spread":
                continue  # each kind of model takes a minute or two to compile
            for case, source, indicators, methods in PARTS[part](frames, predict):
                study = bk.run_study(
                    {case: source},
                    {"direct": "direct"} | methods,
                    indicators=indicators,
                    replicates=replicates,
                    rng=args.seed,
                    n_jobs=args.jobs,
                    checkpoint=checkpoint(args, f"responses-{engine}-{part}-{case}"),
                )
                table = summarise(study).assign(engine=engine)
                if part == "spread":
                    table = table.merge(where_misses_fall(study), how="left")
                tables.append(table)
        if tables:
            table = pd.concat(tables).dropna(subset="bias").set_index("engine").reset_index()
            table = table.rename(columns={"population": "case"})
            if args.engine and (path := args.out / f"responses_{part}.csv").exists():
                table = pd.concat([pd.read_csv(path).query("engine != @args.engine"), table])
            save(f"responses_{part}", table, args)
