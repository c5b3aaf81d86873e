# Fits a synthetic survey in many ways, and writes each with the function that bnerkit prints.
# Arguments: that function's file, the survey, and a folder for the results.
given <- commandArgs(trailingOnly = TRUE)
source(given[1])
suppressMessages({library(nlme); library(lme4); library(glmmTMB)})
wide <- read.csv(given[2], stringsAsFactors = TRUE)
long <- rbind(
  transform(wide, y = log(other), response = "other"), transform(wide, y = log(food), response = "food")
)
long <- transform(long, response = factor(response), position = as.integer(factor(response)))
one <- log(food) ~ log(size) + kind
two <- y ~ 0 + response + response:(log(size) + kind)
with_effects <- function(fixed, ...) update(fixed, reformulate(c(".", ...), "."))
by_nlme <- function(random, groups, fixed = two, data = long, ...) lme(
  fixed, data, random, weights = varIdent(form = ~ 1 | response),
  correlation = corSymm(form = as.formula(paste("~ position |", groups, "/ unit"))), ...
)
by_lme4 <- function(...) suppressWarnings(lmer(
  with_effects(two, ..., "(0 + response | unit)"), long,
  control = lmerControl("bobyqa", check.nobs.vs.nRE = "ignore")
))
domains <- "(0 + response | area)"
clusters <- "(0 + response | area:psu)"
units <- "(0 + response | unit)"
fits <- list(
  one_nlme = lme(one, wide, ~ 1 | area),
  one_nlme_clusters = lme(one, wide, ~ 1 | area / psu),
  one_lme4_ml = lmer(with_effects(one, "(1 | area)"), wide, REML = FALSE),
  one_lme4_clusters = lmer(with_effects(one, "(1 | area / psu)"), wide),
  one_lme4_releveled = lmer(log(food) ~ log(size) + relevel(kind, "town") + (1 | area), wide),
  one_glmmTMB = glmmTMB(with_effects(one, "(1 | area)"), wide, REML = TRUE),
  one_glmmTMB_clusters_ml = glmmTMB(with_effects(one, "(1 | area / psu)"), wide),
  two_nlme = by_nlme(~ 0 + response | area, "area"),
  two_nlme_clusters = by_nlme(~ 0 + response | area / psu, "area / psu"),
  two_nlme_differences = by_nlme(~ response | area, "area", y ~ response * (log(size) + kind)),
  two_nlme_uncorrelated = lme(
    two, long, list(area = pdDiag(~ 0 + response)), weights = varIdent(form = ~ 1 | response)
  ),
  two_lme4 = by_lme4(domains),
  two_lme4_clusters = by_lme4(domains, clusters),
  two_glmmTMB = glmmTMB(with_effects(two, domains, units), long, dispformula = ~0, REML = TRUE),
  two_glmmTMB_clusters = glmmTMB(
    with_effects(two, domains, clusters, units), long, dispformula = ~0, REML = TRUE
  ),
  two_glmmTMB_uncorrelated = glmmTMB(
    with_effects(two, "diag(0 + response | area)"), long, dispformula = ~ 0 + response, REML = TRUE
  ),
  # Its labels hide the contrasts, so this right fit passes only from format 2 on.
  one_lme4_contrast = lmer(with_effects(one, "(1 | area)"), wide, contrasts = list(kind = contr.sum)),
  # These are mistakes.
  two_nlme_left_out = lme(two, long, ~ 0 + response | area, weights = varIdent(form = ~ 1 | response)),
  two_nlme_stopped_short = suppressWarnings(by_nlme(
    ~ 0 + response | area, "area", control = lmeControl(msMaxIter = 1, niterEM = 0, returnObject = TRUE)
  ))
)
for (name in names(fits)) write_bnerkit_fit(fits[[name]], file.path(given[3], paste0(name, ".json")))
