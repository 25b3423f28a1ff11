# Rscript bridge.R PROBLEM DATA.csv SEED
# 5,000 JAGS draws of each model and a Warp-III bridge. Prints the log marginal likelihoods, then
# the wall and processor seconds.
suppressMessages({
  library(rjags)
  library(bridgesampling)
  load.module("glm", quiet = TRUE)
})
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[2])
seed <- as.integer(arguments[3])
set.seed(seed)

evidence <- function(code, data, variables, log_posterior, positive = c()) {
  starts <- lapply(1:2, function(i) list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = 2 * seed + i))
  model <- jags.model(textConnection(code), data, starts, n.chains = 2, n.adapt = 500, quiet = TRUE)
  update(model, 500, progress.bar = "none")
  draws <- coda.samples(model, variables, 2500, progress.bar = "none")
  names <- varnames(draws)
  bridge_sampler(
    draws, log_posterior = log_posterior, data = data, method = "warp3", silent = TRUE,
    lb = setNames(ifelse(names %in% positive, 0, -Inf), names),
    ub = setNames(rep(Inf, length(names)), names)
  )$logml
}

pines <- function(x) evidence(
  "model {
     a ~ dnorm(3000, 1e-6); b ~ dnorm(185, 1e-4); precision ~ dgamma(3, 180000)
     for (i in 1:length(y)) { y[i] ~ dnorm(a + b * x[i], precision) }
   }",
  list(x = x - mean(x), y = table$strength), c("a", "b", "precision"),
  function(p, data) {
    dnorm(p[["a"]], 3000, 1000, TRUE) + dnorm(p[["b"]], 185, 100, TRUE) +
      dgamma(p[["precision"]], 3, 180000, log = TRUE) +
      sum(dnorm(data$y, p[["a"]] + p[["b"]] * data$x, 1 / sqrt(p[["precision"]]), TRUE))
  },
  positive = "precision"
)

pima <- function(size) evidence(
  "model {
     for (j in 1:k) { b[j] ~ dnorm(0, 0.01) }
     for (i in 1:length(y)) { y[i] ~ dbern(p[i]); logit(p[i]) <- inprod(x[i, ], b) }
   }",
  list(x = as.matrix(table[1:size]), y = table$y, k = size), "b",
  function(p, data) sum(dnorm(p, 0, 10, TRUE), dbinom(data$y, 1, plogis(data$x %*% p), TRUE))
)

turtles_fixed <- function() evidence(
  "model {
     for (j in 1:2) { b[j] ~ dnorm(0, 0.1) }
     for (i in 1:length(y)) { y[i] ~ dbern(p[i]); probit(p[i]) <- b[1] + b[2] * x[i] }
   }",
  as.list(table[c("x", "y")]), "b",
  function(p, data) {
    sum(dnorm(p, 0, sqrt(10), TRUE), pnorm((2 * data$y - 1) * (p[1] + p[2] * data$x), log.p = TRUE))
  }
)

turtles_random <- function() evidence(
  "model {
     for (j in 1:2) { b[j] ~ dnorm(0, 0.1) }
     t ~ dlogis(0, 1)
     for (j in 1:31) { z[j] ~ dnorm(0, 1) }
     for (i in 1:length(y)) {
       y[i] ~ dbern(p[i]); probit(p[i]) <- b[1] + b[2] * x[i] + exp(t / 2) * z[clutch[i]]
     }
   }",
  as.list(table[c("x", "y", "clutch")]), c("b", "t", "z"),
  function(p, data) {
    eta <- p[1] + p[2] * data$x + exp(p[3] / 2) * p[3 + data$clutch]
    sum(
      dnorm(p[1:2], 0, sqrt(10), TRUE), dlogis(p[3], log = TRUE), dnorm(p[4:34], log = TRUE),
      pnorm((2 * data$y - 1) * eta, log.p = TRUE)
    )
  }
)

time <- system.time(values <- switch(
  arguments[1],
  pines = c(pines(table$density), pines(table$adjusted_density)),
  pima = sapply(4:6, pima),
  turtles = c(turtles_fixed(), turtles_random())
))
figures <- c(values, time[["elapsed"]], time[["user.self"]] + time[["sys.self"]])
cat("[", paste(sprintf("%.8f", figures), collapse = ", "), "]\n", sep = "")
