# Fits the cases of validator.py, and writes each with the function that bnerkit prints.
# Arguments: a folder with that function and each case's survey, and the table of cases in it.
given <- commandArgs(trailingOnly = TRUE)
setwd(given[1])
source("function.R")
suppressMessages({library(nlme); library(lme4); library(glmmTMB)})

# Returns the case's survey, with the factors' contrasts and the response y. Two are stacked.
read_survey <- function(case) {
  units <- read.csv(paste0(case$name, ".csv"), stringsAsFactors = TRUE, na.strings = "")
  units$band <- factor(units$band)
  if (is.integer(units$area)) units$area <- as.numeric(units$area) # so 100000 prints as 1e+05
  options(contrasts = c(paste0("contr.", case$contrasts), "contr.poly"))
  if (case$responses == 1) return(transform(units, y = food))
  stacked <- rbind(
    transform(units, y = other, response = "other"), transform(units, y = food, response = "food")
  )
  transform(stacked, response = factor(response), position = as.integer(factor(response)))
}

fixed_part <- function(case) {
  if (case$responses == 1) return(case$terms)
  template <- if (case$stacking == "apart") "0 + response + response:(%s)" else "response * (%s)"
  sprintf(template, case$terms)
}

effect_of <- function(case) {
  if (case$responses == 1) "1" else if (case$stacking == "apart") "0 + response" else "response"
}

by_nlme <- function(case, data) {
  groups <- if (case$clusters) "area / psu" else "area"
  arguments <- list(
    fixed = as.formula(paste(case$left_side, "~", fixed_part(case))), data = data,
    random = as.formula(paste("~", effect_of(case), "|", groups)), method = case$method,
    na.action = na.exclude, control = lmeControl(returnObject = TRUE)
  )
  if (case$responses == 2) {
    arguments$weights <- varIdent(form = ~ 1 | response)
    if (case$mistake != "correlation left out")
      arguments$correlation <- corSymm(form = as.formula(paste("~ position |", groups, "/ unit")))
  }
  if (case$mistake == "stopped short")
    arguments$control <- lmeControl(returnObject = TRUE, msMaxIter = 0, niterEM = 0)
  do.call(lme, arguments)
}

# The formula of lme4 and glmmTMB, which need an effect for each unit if there are two responses.
formula_with_effects <- function(case) {
  groups <- c("area", if (case$clusters) "area:psu", if (case$responses == 2) "unit")
  effects <- sprintf("(%s | %s)", effect_of(case), groups)
  as.formula(paste(case$left_side, "~", paste(c(fixed_part(case), effects), collapse = " + ")))
}

by_lme4 <- function(case, data) {
  limits <- if (case$mistake == "stopped short") list(maxeval = 2) else list()
  control <- lmerControl(check.nobs.vs.nRE = "ignore", calc.derivs = FALSE, optCtrl = limits)
  lmer(formula_with_effects(case), data, REML = case$method == "REML", control = control)
}

by_glmmTMB <- function(case, data) {
  dispersion <- if (case$responses == 2) ~0 else ~1
  control <- glmmTMBControl(rank_check = "adjust")
  glmmTMB(
    formula_with_effects(case), data,
    dispformula = dispersion, REML = case$method == "REML", control = control
  )
}

cases <- read.csv(given[2])
cases$clusters <- as.logical(cases$clusters)
for (row in seq_len(nrow(cases))) {
  case <- cases[row, ]
  fit_case <- get(paste0("by_", case$program))
  # If the program gives up, there is no file. If only the writing fails, there is an empty one.
  fit <- try(suppressMessages(suppressWarnings(fit_case(case, read_survey(case)))))
  if (inherits(fit, "try-error")) next
  file <- paste0(case$name, ".json")
  writeLines("{}", file)
  try(write_bnerkit_fit(fit, file))
}
