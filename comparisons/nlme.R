# Fits a bivariate model with nlme; prints the seconds taken and the log-likelihood.
# Arguments: a CSV file of households, the terms, and the groups, such as division/psu.
library(nlme)
given <- commandArgs(trailingOnly = TRUE)
wide <- read.csv(given[1], stringsAsFactors = TRUE)
long <- rbind(
  transform(wide, y = log(food), response = "food", position = 1L),
  transform(wide, y = log(nonfood), response = "nonfood", position = 2L)
)
long$response <- factor(long$response)
long <- long[do.call(order, long[c(strsplit(given[3], "/")[[1]], "household", "position")]), ]
written <- function(pattern, part) as.formula(sprintf(pattern, part))
seconds <- system.time(
  fit <- lme(
    written("y ~ 0 + response + response:(%s)", given[2]),
    data = long,
    random = written("~ 0 + response | %s", given[3]),
    weights = varIdent(form = ~ 1 | response),
    correlation = corSymm(form = written("~ position | %s/household", given[3])),
    method = "REML"
  )
)[["elapsed"]]
cat(seconds, format(as.numeric(logLik(fit)), digits = 12), "\n")
