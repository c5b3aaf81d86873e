# Writes the file that `bnerkit validate` reads, from a fit of nlme's lme, lme4's lmer or glmmTMB.
# It needs no further package. For example: write_bnerkit_fit(fit, "fit.json")
#
# Two responses are stacked, with a factor whose levels are their names. lme4 and glmmTMB then need
# an effect for each unit too, such as (0 + response | unit), which counts as part of the error.
#
# The file holds no row of the survey. It does hold each group's code and predicted effect, and sums
# over each column of the design matrix. From those, the responses in a small group or a rare
# category could be worked out. So share the file only with people who may see the survey.
write_bnerkit_fit <- local({
  refuse <- function(what, remedy) {
    stop("This fit has ", what, ", which bnerkit's model does not have. ", remedy, call. = FALSE)
  }
  refuse_family <- function() refuse("another family or link", "Fit a linear model with normal errors.")
  refuse_weights <- function() refuse("precision weights", "Refit it without weights.")
  refuse_slopes <- function() refuse("random slopes", paste(
    "Give each level one intercept for each response.",
    "Two stacked responses also need an error variance each."
  ))

  # Says whether x has a single value within each group.
  is_constant_within <- function(x, group) all(x == x[match(group, group)])

  # ---- Reading a fit. Each reader returns the same list, for the n rows that were used:
  # y, X, frame  the response, the design matrix, and the variables behind it
  # error_sd     each row's error standard deviation
  # sd_may_vary  whether the model lets that differ between rows
  # rho          the correlation of a unit's two errors, or NULL if the fit has none
  # levels       for each level of effects, from the domains inwards: each row's `group`, the
  #              effects' design matrix `Z` (n rows), their `cov`, and the predicted `effects`

  read_lme <- function(fit) {
    if (inherits(fit, c("glmmPQL", "nlme"))) refuse_family()
    variances <- fit$modelStruct$varStruct
    if (inherits(variances, "varFixed")) refuse_weights()
    if (!is.null(variances) && !inherits(variances, "varIdent"))
      refuse(paste("the variance function", class(variances)[1]), "Refit it without that.")

    data <- data_of_lme(fit)
    effect_formulas <- formula(fit$modelStruct$reStruct)
    relative_covs <- as.matrix(fit$modelStruct$reStruct)
    levels <- lapply(names(fit$groups), function(name) {
      # The effects of pdBlocked have a formula for each block.
      blocks <- lapply(c(effect_formulas[[name]]), design_of_lme, fit = fit, data = data)
      list(
        group = fit$groups[[name]], Z = do.call(cbind, blocks),
        cov = relative_covs[[name]] * fit$sigma^2,
        effects = as.matrix(fit$coefficients$random[[name]])
      )
    })
    X <- design_of_lme(fit$terms, fit, data)
    beta <- nlme::fixef(fit)
    is_rebuilt <- ncol(X) == length(beta) &&
      isTRUE(all.equal(c(X %*% beta), unname(fit$fitted[, "fixed"])))
    if (!is_rebuilt) stop("The data have changed since the fit. Refit it.", call. = FALSE)
    list(
      program = "nlme", reml = fit$method == "REML", beta = beta, se = sqrt(diag(fit$varFix)),
      y = fit$fitted[, "fixed"] + fit$residuals[, "fixed"], X = X, frame = data, levels = levels,
      error_sd = attr(fit$residuals, "std"), sd_may_vary = !is.null(variances),
      rho = error_correlation_of_lme(fit)
    )
  }

  # lme keeps no design matrix, so its variables are looked up again, in the rows that it used.
  data_of_lme <- function(fit) {
    variables <- nlme::asOneFormula(formula(fit), formula(fit$modelStruct$reStruct))
    environment(variables) <- environment(fit$terms)
    frame <- tryCatch({
      data <- if (is.null(fit$data)) eval(fit$call$data, environment(variables)) else fit$data
      model.frame(variables, data, na.action = na.pass)
    }, error = function(error) {
      stop("The fit's data cannot be found. Refit it with data = and keep.data = TRUE.", call. = FALSE)
    })
    droplevels(frame[rownames(fit$fitted), , drop = FALSE])
  }

  design_of_lme <- function(formula, fit, data) {
    frame <- model.frame(formula, data, drop.unused.levels = TRUE)
    contrasts <- fit$contrasts[intersect(names(fit$contrasts), names(frame))]
    model.matrix(formula, frame, contrasts.arg = if (length(contrasts) > 0) contrasts)
  }

  error_correlation_of_lme <- function(fit) {
    structure <- fit$modelStruct$corStruct
    if (is.null(structure)) return(NULL)
    rho <- coef(structure, unconstrained = FALSE)
    is_plain <- inherits(structure, c("corSymm", "corNatural", "corCompSymm", "corAR1"))
    is_within_units <- max(table(attr(structure, "groups"))) <= 2
    if (!is_plain || !is_within_units || length(rho) != 1) refuse_correlation()
    unname(rho)
  }

  refuse_correlation <- function() {
    refuse("errors that are correlated between units", "Correlate only a unit's two responses.")
  }

  read_lmer <- function(fit) {
    if (any(weights(fit) != 1, na.rm = TRUE)) refuse_weights()
    refuse_any_offset(lme4::getME(fit, "offset"))
    terms <- lme4::getME(fit, c("flist", "cnms"))
    effects <- nlme::ranef(fit, condVar = FALSE)
    list(
      program = "lme4", reml = lme4::isREML(fit), beta = nlme::fixef(fit),
      se = sqrt(diag(as.matrix(vcov(fit)))), y = lme4::getME(fit, "y"), X = lme4::getME(fit, "X"),
      frame = model.frame(fit), error_sd = rep(sigma(fit), nobs(fit)), sd_may_vary = FALSE,
      levels = levels_of_terms(terms, lme4::getME(fit, "Z"), nlme::VarCorr(fit), effects)
    )
  }

  read_glmmTMB <- function(fit) {
    if (family(fit)$family != "gaussian" || family(fit)$link != "identity") refuse_family()
    if (length(nlme::fixef(fit)$zi) > 0) refuse("zero inflation", "Refit it without ziformula.")
    frame <- model.frame(fit)
    if (any(model.weights(frame) != 1)) refuse_weights()
    refuse_any_offset(fit$obj$env$data$offset)
    terms <- fit$modelInfo$reTrms$cond
    if (length(terms$cnms) == 0) stop("This fit has no random effects. Add (1 | domain).", call. = FALSE)

    # The dispersion's coefficients are logs of variances in some versions, and of standard
    # deviations in others. sigma and predict give standard deviations in all of them.
    error_sd <- rep(sigma(fit), nrow(frame))
    sd_may_vary <- length(all.vars(formula(fit, component = "disp"))) > 0
    if (sd_may_vary) error_sd <- c(na.omit(predict(fit, type = "disp")))

    # A column that was dropped as redundant keeps a coefficient of NA.
    beta <- nlme::fixef(fit)$cond
    beta <- beta[!is.na(beta)]
    # The standard errors come from a numerical Hessian, which cannot be trusted unless it is
    # positive definite and no correlation is at 1 or -1. The file then has none.
    blocks <- nlme::VarCorr(fit)$cond
    correlations <- unlist(lapply(blocks, function(block) cov2cor(block)[lower.tri(block)]))
    se <- NA
    if (isTRUE(fit$sdr$pdHess) && isTRUE(all(abs(as.numeric(correlations)) < 0.999)))
      se <- tryCatch(sqrt(diag(as.matrix(vcov(fit)$cond))), error = function(error) NA)
    if (length(se) > length(beta)) se <- se[names(beta)]
    effects <- nlme::ranef(fit, condVar = FALSE)$cond
    list(
      program = "glmmTMB", reml = fit$modelInfo$REML, beta = beta, se = se,
      y = c(model.response(frame)), X = as.matrix(lme4::getME(fit, "X")), frame = frame,
      error_sd = error_sd, sd_may_vary = sd_may_vary,
      levels = levels_of_terms(terms, lme4::getME(fit, "Z"), blocks, effects)
    )
  }

  refuse_any_offset <- function(offset) {
    if (any(offset != 0)) refuse("an offset", "Subtract it from the response, in both programs.")
  }

  # lme4 and glmmTMB keep a block for each term such as (1 | area), and uncorrelated effects are
  # separate terms. This gathers the terms of each level. In their sparse matrix all_Z, a term has
  # the columns of its first group, then those of its second, and so on.
  levels_of_terms <- function(terms, all_Z, blocks, effects) {
    group_of_term <- names(terms$cnms)
    widths <- lengths(terms$cnms) * sapply(terms$flist[group_of_term], nlevels)
    term_of_column <- rep(seq_along(widths), widths)
    design_of_term <- function(term) {
      labels <- terms$cnms[[term]]
      columns <- matrix(which(term_of_column == term), length(labels), dimnames = list(labels, NULL))
      apply(columns, 1, function(of_effect) Matrix::rowSums(all_Z[, of_effect, drop = FALSE]))
    }
    outer_first <- names(sort(sapply(terms$flist, nlevels)))
    lapply(outer_first, function(name) {
      own_terms <- which(group_of_term == name)
      own_blocks <- lapply(blocks[own_terms], function(block) matrix(block, nrow(block)))
      level <- list(
        group = terms$flist[[name]], Z = do.call(cbind, lapply(own_terms, design_of_term)),
        cov = as.matrix(Matrix::bdiag(own_blocks)), effects = as.matrix(effects[[name]])
      )
      # "7:2" could be cluster 2 of domain 7, or the reverse. "7/2" always has the domain first.
      if (startsWith(name, paste0(outer_first[1], ":")))
        rownames(level$effects) <- sub(":", "/", rownames(level$effects))
      level
    })
  }

  # ---- Turning what was read into bnerkit's model

  # Returns a factor that says which response each row holds. With two responses, the design matrix
  # Z of the domains' effects has two kinds of row, whatever the contrasts are.
  response_of_rows <- function(Z, frame) {
    pattern <- do.call(paste, unname(as.data.frame(Z)))
    if (ncol(Z) > 2 || length(unique(pattern)) != ncol(Z)) refuse_slopes()
    if (ncol(Z) == 1) return(factor(rep(colnames(Z), nrow(Z))))
    for (name in names(frame)) {
      values <- frame[[name]]
      is_factor_of_Z <- (is.factor(values) || is.character(values)) &&
        any(grepl(name, colnames(Z), fixed = TRUE)) &&
        is_constant_within(values, pattern) && is_constant_within(pattern, values)
      if (is_factor_of_Z) return(factor(values))
    }
    # Without such a factor, the second column must mark the rows of the second response.
    if (!all(Z %in% 0:1)) refuse_slopes()
    factor(Z[, 2], 0:1, colnames(Z))
  }

  # Expresses a level's effects as one for each response. Under (response | domain), for example,
  # the fit's second effect is a difference from the first.
  by_response <- function(level, response) {
    is_intercepts <- ncol(level$Z) == nlevels(response) &&
      all(apply(level$Z, 2, is_constant_within, group = response))
    if (!is_intercepts) refuse_slopes()
    to_responses <- level$Z[match(levels(response), response), , drop = FALSE]
    rownames(to_responses) <- levels(response)
    list(
      group = level$group, cov = to_responses %*% level$cov %*% t(to_responses),
      effects = level$effects %*% t(to_responses)
    )
  }

  error_covariance <- function(parts, response) {
    if (!is_constant_within(signif(parts$error_sd, 10), response))
      refuse("an error variance that differs between units", "Let it depend only on the response.")
    sds <- parts$error_sd[match(levels(response), response)]
    cov <- diag(sds^2, length(sds))
    dimnames(cov) <- list(levels(response), levels(response))
    if (!is.null(parts$rho)) {
      if (length(sds) == 1) refuse_correlation()
      cov[1, 2] <- cov[2, 1] <- parts$rho * sds[1] * sds[2]
    }
    cov
  }

  # Returns the levels of the domains and of any clusters, and the covariance of the errors.
  nested_error_model <- function(parts, response) {
    levels <- lapply(parts$levels, by_response, response = response)
    for (inner in seq_along(levels)[-1]) {
      if (!is_constant_within(levels[[inner - 1]]$group, levels[[inner]]$group))
        refuse("crossed effects", "Nest the clusters in the domains, as in (1 | domain / cluster).")
    }
    cov_e <- error_covariance(parts, response)
    if (nlevels(response) == 2) {
      innermost <- levels[[length(levels)]]
      if (length(levels) > 1 && max(table(innermost$group)) <= 2) {
        cov_e <- cov_e + innermost$cov # these are the effects of single units
        levels <- levels[-length(levels)]
      } else if (!parts$sd_may_vary) {
        refuse_slopes() # the slope of a two-valued covariate looks like a second response
      }
    }
    if (length(levels) > 2) refuse("three levels of effects", "Keep only domains and clusters.")
    list(domains = levels[[1]], clusters = if (length(levels) == 2) levels[[2]], cov_e = cov_e)
  }

  # Returns sums by which bnerkit recognises the data and the design matrix, whatever the labels
  # and the order of the rows. Its module fingerprints.py explains them.
  fingerprint <- function(y, X, response, domain) {
    root_mean_square <- function(x) sqrt(mean(x^2))
    centred <- y - ave(y, response)
    standardised <- centred / ave(centred, response, FUN = root_mean_square)
    domain_mean <- ave(standardised, response, domain)
    summaries <- lapply(split(seq_along(y), response), function(rows) list(
      size = length(rows), mean = mean(y[rows]), sd = root_mean_square(centred[rows]),
      between = root_mean_square(domain_mean[rows])
    ))
    position <- standardised + sqrt(2) * domain_mean
    sum_with_wave <- function(j) crossprod(X, cos(j * (10 * position + 1)))
    sums <- do.call(cbind, lapply(seq_len(ncol(X) + 10), sum_with_wave))
    list(responses = summaries, sums = sapply(colnames(X), function(x) sums[x, ], simplify = FALSE))
  }

  # ---- Writing

  quoted <- function(x) paste0('"', gsub('(["\\\\])', "\\\\\\1", enc2utf8(x)), '"')

  # A list or a matrix becomes an object, and several numbers become an array.
  json <- function(x, gap = " ") {
    if (is.matrix(x)) {
      rows <- lapply(seq_len(nrow(x)), function(row) setNames(as.list(x[row, ]), colnames(x)))
      x <- setNames(rows, rownames(x))
    }
    if (is.character(x)) return(quoted(x))
    if (is.list(x)) {
      x <- Filter(Negate(is.null), x)
      entries <- paste0(quoted(names(x)), ": ", sapply(x, json))
      return(paste0("{", paste(entries, collapse = paste0(",", gap)), "}"))
    }
    numbers <- ifelse(is.finite(x), sprintf("%.17g", as.numeric(x)), "null")
    if (length(x) == 1) numbers else paste0("[", paste(numbers, collapse = ", "), "]")
  }

  read_fit <- function(fit) {
    if (inherits(fit, "lme")) return(read_lme(fit))
    if (inherits(fit, "lmerMod")) return(read_lmer(fit))
    if (inherits(fit, "glmmTMB")) return(read_glmmTMB(fit))
    if (inherits(fit, "merMod")) refuse_family()
    stop("fit must come from lme, lmer or glmmTMB", call. = FALSE)
  }

  function(fit, file) {
    parts <- read_fit(fit)
    response <- response_of_rows(parts$levels[[1]]$Z, parts$frame)
    if (nlevels(response) == 1 && any(parts$levels[[1]]$Z != 1)) refuse_slopes()
    model <- nested_error_model(parts, response)
    labels <- make.unique(names(parts$beta))
    colnames(parts$X) <- labels
    entries <- list(
      format = 2, program = paste(parts$program, packageVersion(parts$program)),
      method = if (parts$reml) "REML" else "ML", loglik = as.numeric(logLik(fit)),
      rows = length(parts$y), response = paste(deparse(formula(fit)[[2]]), collapse = ""),
      coefficients = as.list(setNames(parts$beta, labels)),
      standard_errors = if (!anyNA(parts$se)) as.list(setNames(parts$se, labels)),
      cov_u = model$domains$cov, cov_cluster = model$clusters$cov, cov_e = model$cov_e,
      effects = model$domains$effects, cluster_effects = model$clusters$effects,
      fingerprint = fingerprint(parts$y, parts$X, response, model$domains$group)
    )
    writeLines(json(entries, "\n "), file, useBytes = TRUE)
  }
})
