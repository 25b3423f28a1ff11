# Log marginal likelihoods by TMB's Laplace approximation, summed over a grid of the outer parameters.
# Rscript tmb.R MODEL DATA.csv  prints [log marginal, seconds to compile, seconds after that]
suppressMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
y <- read.csv(arguments[2])$y
seconds <- function() sum(proc.time()[-3])

bodies <- list(
  few_trials = "
    PARAMETER(mean); PARAMETER(log_sd);
    total += dnorm(mean, Type(0), Type(2), true) + half_normal(log_sd, Type(3));
    total += dnorm(z, Type(0), Type(1), true).sum();
    for (int i = 0; i < y.size(); i++)
      total += dbinom_robust(y(i), Type(1), mean + exp(log_sd) * z(i / 3), true);",
  stochastic_volatility = "
    PARAMETER(log_sd);
    total += half_normal(log_sd, Type(0.3)) + dnorm(z(0), Type(0), Type(0.5), true);
    for (int i = 0; i < y.size(); i++) {
      if (i) total += dnorm(z(i), Type(0.95) * z(i - 1), exp(log_sd), true);
      total += dnorm(y(i), Type(0), exp(z(i)), true);
    }"
)
setwd(dirname(arguments[2]))
writeLines(c(
  "#include <TMB.hpp>",
  "template<class Type> Type half_normal(Type t, Type sd) {",
  "  return log(Type(2)) + dnorm(exp(t), Type(0), sd, true) + t; }",
  "template<class Type> Type objective_function<Type>::operator() () {",
  "  DATA_VECTOR(y); PARAMETER_VECTOR(z); Type total = 0;", bodies[[arguments[1]]], "return -total; }"
), "model.cpp")
started <- seconds()
invisible(capture.output(compile("model.cpp", flags = "-O2")))
dyn.load(dynlib("model"))
compiled <- seconds()

start <- if (arguments[1] == "few_trials") {
  list(z = numeric(length(y) / 3), mean = 0, log_sd = 0)
} else {
  list(z = numeric(length(y)), log_sd = -1)
}
model <- MakeADFun(list(y = y), start, random = "z", DLL = "model", silent = TRUE)
best <- nlminb(model$par, model$fn, model$gr)$par
factor <- t(chol(solve(optimHess(best, model$fn, model$gr))))
grid <- as.matrix(expand.grid(rep(list(-5:5), length(best))))
values <- apply(grid, 1, function(u) -model$fn(best + drop(factor %*% u)))
value <- max(values) + log(sum(exp(values - max(values)))) + sum(log(diag(factor)))
cat(sprintf("\n[%.6f, %.3f, %.3f]\n", value, compiled - started, seconds() - compiled))
