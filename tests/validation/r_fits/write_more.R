# Writes right fits whose labels mislead, and checks that models which are not bnerkit's are refused.
# Arguments: the file of the function that bnerkit prints, the survey, and a folder for the results.
given <- commandArgs(trailingOnly = TRUE)
source(given[1])
suppressMessages({library(nlme); library(lme4); library(glmmTMB)})
wide <- read.csv(given[2], stringsAsFactors = TRUE, na.strings = "")
wide <- transform(wide, band = factor(band), code = as.numeric(code), w = 1 + unit %% 3)
long <- rbind(
  transform(wide, y = log(other), response = "other"), transform(wide, y = log(food), response = "food")
)
long$response <- factor(long$response)
quietly <- function(fit) suppressMessages(suppressWarnings(fit))

fits <- quietly(list(
  sum_contrasts = lmer(log(food) ~ band + (1 | area), wide, contrasts = list(band = "contr.sum")),
  scaled_first = lmer(log(part) ~ scale(size) + (1 | area), wide),
  empty_cell = lmer(log(food) ~ kind * owner + (1 | area), wide),
  round_codes = lme(log(food) ~ size, wide, ~ 1 | code / psu),
  subset = lme(log(part) ~ poly(size, 2), wide, ~ 1 | area, subset = band != 1, na.action = na.exclude),
  dispersions = glmmTMB(
    y ~ response * size + diag(0 + response | area), transform(long, y = ifelse(is.na(part), NA, y)),
    dispformula = ~ response, REML = TRUE, na.action = na.exclude
  )
))
for (name in names(fits)) write_bnerkit_fit(fits[[name]], file.path(given[3], paste0(name, ".json")))

refused <- function(words, fit) {
  force(quietly(fit))
  file <- tempfile()
  message <- tryCatch({write_bnerkit_fit(fit, file); "nothing"}, error = conditionMessage)
  if (!grepl(words, message) || file.exists(file)) stop("Expected '", words, "', but got: ", message)
}
fixed <- log(food) ~ size
mixed <- log(food) ~ size + (1 | area)
refused("precision weights", lmer(mixed, wide, weights = w))
refused("precision weights", glmmTMB(mixed, wide, weights = w))
refused("precision weights", lme(fixed, wide, ~ 1 | area, weights = ~ 1 / w))
refused("varPower", lme(fixed, wide, ~ 1 | area, weights = varPower(form = ~ w)))
refused("error variance that differs", lme(fixed, wide, ~ 1 | area, weights = varIdent(form = ~ 1 | kind)))
refused("error variance that differs", glmmTMB(mixed, wide, dispformula = ~ owner))
refused("error variance that differs", glmmTMB(mixed, wide, dispformula = ~ 0 + size))
refused("error variance that differs", lme(
  y ~ response, long, ~ 0 + response | area, weights = varIdent(form = ~ 1 | owner)
))
refused("correlated between units", lme(fixed, wide, ~ 1 | area, correlation = corAR1()))
refused("random slopes", lmer(log(food) ~ size + (size | area), wide))
refused("random slopes", lmer(log(food) ~ size + (0 + size | area), wide))
refused("random slopes", lmer(log(food) ~ size + (owner | area), wide))
refused("random slopes", lmer(log(food) ~ size + (1 | area) + (0 + size | area:psu), wide))
refused("random slopes", lme(fixed, wide, list(area = pdDiag(~ size))))
refused("random slopes", glmmTMB(log(food) ~ size + diag(size | area), wide))
refused("another family", glmer(owner ~ 1 + (1 | area), wide, family = binomial))
refused("another family", glmmTMB(food ~ 1 + (1 | area), wide, family = Gamma("log")))
refused("another family", glmmTMB(food ~ 1 + (1 | area), wide, family = gaussian("log")))
refused("zero inflation", glmmTMB(mixed, wide, ziformula = ~ 1))
refused("an offset", lmer(log(food) ~ offset(log(size)) + (1 | area), wide))
refused("an offset", glmmTMB(log(food) ~ offset(log(size)) + (1 | area), wide))
refused("crossed effects", lmer(log(food) ~ size + (1 | area) + (1 | kind), wide))
refused("three levels", lmer(log(food) ~ size + (1 | area / psu / owner), wide))
refused("must come from", lm(fixed, wide))
