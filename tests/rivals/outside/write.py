"""Store R's answers for synthetic data. Run as ``python -m tests.rivals.outside.write``.

It needs Rscript with metafor, survey and jsonlite.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from tests import synthetic
from tests.synthetic import TWO_LEVEL

ANSWERS = Path(__file__).with_name("answers.json")
SCRIPT = """
suppressMessages({library(metafor); library(survey)})
a <- read.csv("areas.csv")
long <- data.frame(area = rep(a$area, each = 2), k = factor(1:2), y = c(rbind(a$first, a$second)),
  one = 1:0, x = c(rbind(a$x, 0)), two = 0:1, z = c(rbind(0, a$z)))
V <- bldiag(lapply(seq_len(nrow(a)), function(d) {
  s <- c(a$se1[d], a$se2[d]); outer(s, s) * matrix(c(1, a$rho[d], a$rho[d], 1), 2) }))
fit <- suppressWarnings(rma.mv(y, V, mods = ~ 0 + one + x + two + z, random = ~ k | area,
  struct = "UN", data = long, control = list(REMLf = FALSE)))
u <- ranef(fit)[[1]]
metafor <- list(beta = c(fit$beta), se = fit$se, cov = fit$G, loglik = c(logLik(fit)),
  cell = rownames(u), effect = u$intrcpt)

s <- read.csv("survey.csv"); means <- read.csv("means.csv")
design <- svydesign(~psu, strata = ~area, weights = ~w, data = s, nest = TRUE)
greg <- function(y) {
  fit <- svyglm(reformulate(c("size", "town"), y), design)
  e <- svyby(~e, ~area, update(design, e = residuals(fit, "response")), svymean)
  list(synthetic = c(predict(fit, means)), estimate = c(predict(fit, means)) + e$e, se = e$se,
    e = residuals(fit, "response"))
}
top <- greg("food"); total <- greg("I(food + other)"); ratio <- top$estimate / total$estimate
design <- update(design, l = (top$e - ratio[s$area] * total$e) / total$estimate[s$area])
survey <- list(mean_food = top[1:3], poor = greg("I(1 * (food < 5))")[1:3],
  ratio_of_means = list(synthetic = top$synthetic / total$synthetic, estimate = ratio,
    se = svyby(~l, ~area, design, svymean)$se))
versions <- sapply(c("metafor", "survey"), function(x) format(packageVersion(x)))
answers <- list(metafor = metafor, survey = survey, versions = versions)
writeLines(jsonlite::toJSON(answers, digits = 12))
"""
UNITS = TWO_LEVEL.census(areas=12)


def areas():
    """Thirty areas. Two lack the first estimate, two the second, and one both."""
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"area": np.arange(1, 31), "x": rng.normal(size=30), "z": rng.random(30)})
    u, e = (rng.multivariate_normal([0, 0], [[1, r], [r, 1]], 30) for r in (0.6, 0.3))
    se = rng.uniform(0.4, 1.2, (30, 2)) * [1, 5]
    table[["se1", "se2"]], table["rho"] = se, rng.uniform(0, 0.6, 30)
    table[["first", "second"]] = table[["x", "z"]] * [1, 8] + u * [1, 4] + e * se
    table.loc[[0, 1, 4], "first"] = table.loc[[2, 3, 4], "second"] = np.nan
    return table


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        areas().to_csv(Path(folder, "areas.csv"), index=False)
        synthetic.uneven_sample(UNITS).to_csv(Path(folder, "survey.csv"), index=False)
        UNITS.groupby("area")[["size", "town"]].mean().to_csv(Path(folder, "means.csv"))
        Path(folder, "script.R").write_text(SCRIPT)
        ANSWERS.write_text(subprocess.check_output(["Rscript", "script.R"], cwd=folder, text=True))
