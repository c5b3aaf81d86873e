# Writes the file that `bnerkit validate` reads, from a fit of nlme's lme, lme4's lmer or glmmTMB.
# It needs only base R. For example: write_bnerkit_fit(fit, "fit.json")
#
# Two responses are stacked, with a factor whose levels are their names. lme4 and glmmTMB then need
# an effect for each unit too, such as (0 + response | unit), which counts as part of the error.
write_bnerkit_fit <- function(fit, file) {
  if (inherits(fit, "lme")) {
    program <- "nlme"
    reml <- fit$method == "REML"
    beta <- nlme::fixef(fit)
    errors <- sqrt(diag(fit$varFix))
    groups <- fit$groups
    covs <- lapply(as.matrix(fit$modelStruct$reStruct)[names(groups)], `*`, fit$sigma^2)
    effects <- lapply(fit$coefficients$random[names(groups)], as.matrix)
    sds <- fit$sigma
    rho <- 0
    if (!is.null(part <- fit$modelStruct$varStruct))
      sds <- sds * coef(part, unconstrained = FALSE, allCoef = TRUE)
    if (!is.null(part <- fit$modelStruct$corStruct)) rho <- coef(part, unconstrained = FALSE)
  } else if (inherits(fit, c("lmerMod", "glmmTMB"))) {
    is_tmb <- inherits(fit, "glmmTMB")
    conditional <- function(x) if (is_tmb) x$cond else x
    program <- if (is_tmb) "glmmTMB" else "lme4"
    reml <- if (is_tmb) fit$modelInfo$REML else lme4::isREML(fit)
    beta <- conditional(nlme::fixef(fit))
    errors <- sqrt(diag(as.matrix(conditional(vcov(fit)))))
    terms <- if (is_tmb) fit$modelInfo$reTrms$cond else lme4::getME(fit, c("flist", "cnms"))
    groups <- terms$flist[order(sapply(terms$flist, nlevels))]
    effects <- lapply(conditional(nlme::ranef(fit, condVar = FALSE))[names(groups)], as.matrix)
    blocks <- conditional(nlme::VarCorr(fit))
    # Uncorrelated effects come as one block each.
    covs <- lapply(names(groups), function(group) {
      labels <- colnames(effects[[group]])
      cov <- matrix(0, length(labels), length(labels), dimnames = list(labels, labels))
      for (block in blocks[names(terms$cnms) == group]) cov[rownames(block), colnames(block)] <- block
      cov
    })
    sds <- sigma(fit)
    rho <- 0
    if (is_tmb && length(logs <- nlme::fixef(fit)$disp) > 1) {
      if (names(logs)[1] == "(Intercept)") logs[2] <- logs[2] + logs[1]
      # Older versions model the log of the variance, and newer ones that of its root.
      sds <- exp(logs / if (packageVersion("glmmTMB") < "1.1.10") 2 else 1)
    }
  } else {
    stop("fit must come from lme, lmer or glmmTMB")
  }

  size <- ncol(covs[[1]])
  if (size > 2 || length(sds) > size || length(rho) > 1 || any(sapply(covs, ncol) != size))
    stop("each level needs one effect for each of one or two responses, and no random slopes")
  # Under (response | domain), the second effect is a difference from the first.
  for (level in seq_along(covs)) {
    labels <- colnames(covs[[level]])
    if (size == 2 && labels[1] == "(Intercept)") {
      sums <- matrix(c(1, 1, 0, 1), 2, dimnames = list(labels, labels))
      covs[[level]] <- sums %*% covs[[level]] %*% t(sums)
      effects[[level]] <- effects[[level]] %*% t(sums)
    }
  }
  labels <- colnames(covs[[length(covs)]])
  cov_e <- outer(rep_len(sds, size), rep_len(sds, size)) * ifelse(diag(size) == 1, 1, rho)
  dimnames(cov_e) <- rep(list(if (length(sds) == 2) names(sds) else labels), 2)
  last <- length(covs)
  if (size == 2 && last > 1 && max(table(groups[[last]])) <= 2) {
    cov_e <- covs[[last]] + if (length(sds) == 2 && colnames(cov_e)[2] != labels[2] &&
      !endsWith(labels[2], colnames(cov_e)[2])) cov_e[2:1, 2:1] else cov_e
    covs <- covs[-last]
  }
  if (length(covs) > 2) stop("the model may have domains and clusters, and no further level")

  entries <- list(
    format = 1, program = paste(program, packageVersion(program)),
    method = if (reml) "REML" else "ML", loglik = as.numeric(logLik(fit)),
    coefficients = as.list(beta), standard_errors = if (!anyNA(errors)) as.list(errors),
    cov_u = covs[[1]], cov_cluster = if (length(covs) == 2) covs[[2]], cov_e = cov_e,
    effects = effects[[1]], cluster_effects = if (length(covs) == 2) effects[[2]]
  )
  quoted <- function(x) paste0('"', gsub('(["\\\\])', "\\\\\\1", enc2utf8(x)), '"')
  json <- function(x, gap = " ") {
    if (is.matrix(x))
      x <- sapply(rownames(x), function(row) setNames(as.list(x[row, ]), colnames(x)), simplify = FALSE)
    if (is.character(x)) return(quoted(x))
    if (!is.list(x)) return(if (is.finite(x)) sprintf("%.12g", x) else "null")
    x <- Filter(Negate(is.null), x)
    paste0("{", paste0(quoted(names(x)), ": ", sapply(x, json), collapse = paste0(",", gap)), "}")
  }
  writeLines(json(entries, "\n "), file, useBytes = TRUE)
}
