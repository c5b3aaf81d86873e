"""Draw the studies' figures from their tables in results/."""

import matplotlib.pyplot as plt
import pandas as pd
from _common import HERE, arguments, save_figure

import bnerkit as bk


def table(name):
    return pd.read_csv(HERE / "results" / f"{name}.csv")


args = arguments(__doc__)

figure, axes = plt.subplots(2, 2, figsize=(10, 8.5), layout="constrained")
gains = table("correlation").query("method in ['ebp', 'univariate']")
for ax, indicator in zip(axes.flat, gains["indicator"].unique(), strict=True):
    bk.plots.correlation_gain(gains, indicator, method="ebp", ax=ax)
save_figure("correlation", figure, args)

figure, axes = plt.subplots(1, 2, figsize=(12, 6), layout="constrained")
coverage = table("ebp_or_bayes").query("n > 0").drop(columns="n")
for ax, indicator in zip(axes, coverage["indicator"].unique(), strict=True):
    bk.plots.coverage(coverage, indicator, ax=ax)
save_figure("ebp_or_bayes", figure, args)

figure, axes = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
shortcuts = table("shortcuts").query(
    "scenario == 'equal levels' and not method.str.contains(' - ')"
)
bk.plots.coverage(shortcuts, "mean_of_ratios", ax=axes[0])
bk.plots.error(
    shortcuts.query("scenario == 'equal levels'"), "ratio_of_means", measure="bias", ax=axes[1]
)
save_figure("shortcuts", figure, args)

figure, axes = plt.subplots(1, 2, figsize=(10, 3), layout="constrained")
vietnam = table("vietnam").query("not method.str.contains(' - ')")
by_indicator = vietnam.assign(scenario=vietnam["indicator"], indicator="Vietnam")
bk.plots.error(by_indicator, ax=axes[0])
bk.plots.coverage(by_indicator, ax=axes[1])
save_figure("vietnam", figure, args)

data = bk.datasets.vietnam()
model = data.model()
ebp = bk.fit_reml(model).predict(data.population, bootstrap=0, rng=1)
comparison = bk.compare(ebp, bk.direct(model, data.population), truth=data.truth)
figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
communes = ebp.wide()["mean_of_ratios"].index[::7]
bk.plots.intervals(comparison, "mean_of_ratios", domains=communes, ax=ax)
save_figure("vietnam_intervals", figure, args)
