"""Write answers.json: standard errors from R's survey package, under the designs of `CASES`.

Run ``python -m tests.engines.survey.write``. It needs Rscript with survey and jsonlite, and the US
households in the folder that BNERKIT_REFERENCE names. The other survey is synthetic.
"""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

ANSWERS = Path(__file__).with_name("answers.json")


def synthetic():
    """Six strata of eight clusters. Each cluster has units in all three domains of its stratum."""
    rng, unit = np.random.default_rng(2), np.arange(432)
    psu, stratum = unit // 9, unit // 72
    level = 0.3 * stratum + rng.normal(0, 0.4, 48)[psu]
    data = pd.DataFrame({"psu": psu, "stratum": stratum, "area": 3 * stratum + unit % 3})
    data["w"] = rng.uniform(50, 200, 48)[psu] * rng.uniform(0.8, 1.2, 432)
    data["food"], data["other"] = np.exp(level + rng.normal([[5], [6]], 0.4, (2, 432)))
    data["answered"] = (psu % 8 < 5) & (unit % 7 > 0)
    data["sure"] = psu % 20 == 0
    for k in range(48):
        data[f"jack{k}"] = data["w"] * (psu != k) * np.where(stratum == k // 8, 8 / 7, 1)
    for k in range(12):
        data[f"fay{k}"] = data["w"] * rng.choice([0.5, 1.5], 48)[psu]
    return data


def us_households(folder):
    data = pd.read_csv(Path(folder) / "us_expenditure.csv", dtype={"psu": str})
    return data.rename(columns={"state": "area", "weight": "w", "nonfood": "other"})


FACTORS = [1 / 4, 1 / 2] * 6
WHOLE = "svydesign(~psu, strata = ~stratum, weights = ~w, data = s)"
REPLICATES = (
    'svrepdesign(data = s, weights = ~w, repweights = "{}[0-9]+", type = "other", mse = TRUE, '
    "scale = 1, rscales = {})"
)
CASES = {
    "across domains": WHOLE,
    "within domains": "svydesign(~paste(area, psu), strata = ~stratum, weights = ~w, data = s)",
    "no strata": "svydesign(~psu, weights = ~w, data = s)",
    "empty clusters": f"subset({WHOLE}, answered)",
    "empty units": "subset(svydesign(~1, strata = ~stratum, weights = ~w, data = s), answered)",
    "certainty": WHOLE.replace("~stratum", "~ifelse(sure, 100 + psu, stratum)"),
    "jackknife": REPLICATES.format("jack", "rep(7 / 8, 48)"),
    "factors": REPLICATES.format("fay", f"c({str(FACTORS)[1:-1]})"),
    "US": "svydesign(~psu, weights = ~w, data = us)",
    "US by region": "svydesign(~psu, strata = ~region, weights = ~w, data = us, nest = TRUE)",
}
SCRIPT = """
suppressMessages(library(survey))
options(survey.lonely.psu = "certainty")
s <- read.csv("s.csv"); s$answered <- s$answered == "True"; s$sure <- s$sure == "True"
us <- read.csv("us.csv", colClasses = c(psu = "character"))
errors <- function(d) unname(c(
  SE(svymean(~food, d)), SE(svymean(~I(food / (food + other)), d)),
  SE(svyratio(~food, ~I(food + other), d))
))
by_area <- function(d) {{
  areas <- sort(unique(d$variables$area))
  found <- lapply(areas, function(a) errors(d[d$variables$area == a, ]))
  c(list(all = errors(d)), setNames(found, areas))
}}
made_by <- paste(R.version.string, "with survey", packageVersion("survey"))
answers <- c(list("made by" = made_by), lapply(list({cases}), by_area))
jsonlite::write_json(answers, "answers.json", digits = I(10), auto_unbox = TRUE)
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        synthetic().to_csv(f"{folder}/s.csv", index=False)
        us_households(os.environ["BNERKIT_REFERENCE"]).to_csv(f"{folder}/us.csv", index=False)
        cases = ", ".join(f'"{name}" = {design}' for name, design in CASES.items())
        subprocess.run(
            ["Rscript", "-"], input=SCRIPT.format(cases=cases), text=True, cwd=folder, check=True
        )
        ANSWERS.write_text(Path(folder, "answers.json").read_text())
