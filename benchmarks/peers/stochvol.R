# Rscript stochvol.R RETURNS SEED OUTPUT writes draws of mu, phi and sigma, and prints CPU seconds.
# Its fast sampler takes only these families of prior. They are the nearest to ours.
arguments <- commandArgs(trailingOnly = TRUE)
returns <- scan(arguments[1], quiet = TRUE)
set.seed(as.integer(arguments[2]))
priors <- stochvol::specify_priors(
  mu = stochvol::sv_normal(0, 1),
  phi = stochvol::sv_beta(1, 1),
  sigma2 = stochvol::sv_gamma(0.5, 0.5 / 0.06)
)
taken <- system.time(
  chain <- stochvol::svsample(
    returns, draws = 30000, burnin = 1000, priorspec = priors, keeptime = "last", quiet = TRUE
  )
)
draws <- as.matrix(stochvol::para(chain))[, c("mu", "phi", "sigma")]
write.table(draws, arguments[3], row.names = FALSE, col.names = FALSE)
cat(taken[["user.self"]] + taken[["sys.self"]])
