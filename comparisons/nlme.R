# Fits the bivariate Vietnam model with nlme; prints the seconds taken and the log-likelihood.
library(nlme)
wide <- read.csv(commandArgs(trailingOnly = TRUE)[1], stringsAsFactors = TRUE)
long <- rbind(
  transform(wide, y = log(food), response = "food", position = 1L),
  transform(wide, y = log(nonfood), response = "nonfood", position = 2L)
)
long$response <- factor(long$response)
long <- long[order(long$commune, long$household, long$position), ]
seconds <- system.time(
  fit <- lme(
    y ~ 0 + response + response:(hhsize + educyr + farm + urban),
    data = long,
    random = ~ 0 + response | commune,
    weights = varIdent(form = ~ 1 | response),
    correlation = corSymm(form = ~ position | commune / household),
    method = "REML"
  )
)[["elapsed"]]
cat(seconds, format(as.numeric(logLik(fit)), digits = 12), "\n")
