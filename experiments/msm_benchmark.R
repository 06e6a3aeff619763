# Fits an illness-death model with msm, for msm_benchmark.py. Prints CPU seconds, -2 log L, then the standard errors.
# Arguments: a CSV of id, time, state and covariates, in which state 99 is alive with the state unknown.
suppressMessages(library(msm))
visits <- read.csv(commandArgs(trailingOnly = TRUE)[1])
covariates <- reformulate(setdiff(names(visits), c("id", "time", "state")))
rates <- rbind(c(0, 0.03, 0.08), c(0, 0, 0.25), c(0, 0, 0))
# Without fnscale, the first step of the optimiser overflows on panels of this size.
spent <- system.time(
  fit <- msm(
    state ~ time, subject = id, data = visits, qmatrix = rates, covariates = covariates,
    deathexact = 3, censor = 99, censor.states = c(1, 2), control = list(fnscale = nrow(visits), maxit = 1000, reltol = 1e-10)
  )
)
errors <- sqrt(diag(fit$covmat))[-(1:3)]
cat(sprintf("%.6f", c(spent[["user.self"]] + spent[["sys.self"]], fit$minus2loglik, errors)))
