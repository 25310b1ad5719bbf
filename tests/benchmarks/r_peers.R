# A peer on one case: Rscript r_peers.R stan|lme4|glmmTMB|clmm ARGUMENTS.json RESULT.json
paths <- commandArgs(trailingOnly = TRUE)
settings <- jsonlite::fromJSON(paths[2])
problem <- jsonlite::fromJSON(file.path(settings$folder, "problem.json"))

seconds <- function(took) list(wall = took[["elapsed"]], cpu = sum(took[-3], na.rm = TRUE))
so_far <- function() list(clock = as.numeric(Sys.time()), cpu = seconds(proc.time())$cpu)

stan <- function() {
  suppressMessages(library(rstan))
  compiled <- readRDS(settings$compiled)
  data <- with(problem, list(N = nrow(X), P = ncol(X), G = length(group_w), Q = ncol(Z), y = y, X = X,
    Z = Z, group = group, w = w, group_w = group_w, prior_mean = prior_mean, prior_sd = prior_sd,
    gaussian = gaussian, binary = binary, centred = as.integer(settings$centred)))
  # rstan's defaults, but with every core, and without the cost of storing the effects.
  took <- system.time(fit <- sampling(compiled$model, data, chains = settings$chains, seed = 1,
    iter = settings$iterations, cores = settings$cores, pars = c("z", "L"), include = FALSE, refresh = 0))
  cold <- so_far()
  flat <- as.matrix(fit)
  block <- function(name) flat[, startsWith(colnames(flat), paste0(name, "[")), drop = FALSE]
  variances <- cbind(block("Sigma")[, which(upper.tri(diag(data$Q), diag = TRUE))], block("sigma")^2)
  draws <- cbind(block("beta") %*% t(problem$to_raw), problem$scale^2 * variances)
  parameters <- setNames(apply(draws, 2, function(x) {
    chains <- matrix(x, ncol = settings$chains)
    list(mean = mean(x), sd = sd(x), ess = ess_bulk(chains), r_hat = Rhat(chains))
  }), problem$names)
  list(cold = cold, warm = seconds(took), compiling = compiled$seconds, parameters = parameters,
       ess = min(sapply(parameters, `[[`, "ess")), divergences = get_num_divergent(fit),
       sampling_share = sum(get_elapsed_time(fit)[, "sample"]) / sum(get_elapsed_time(fit)),
       chains = settings$chains, iterations = settings$iterations,
       version = paste("rstan", packageVersion("rstan"), "on R", getRversion()))
}

# Time an unweighted point estimate: `run` fits the data, and `estimates` names what it found.
point_estimate <- function(package, run, estimates) {
  suppressMessages(library(package, character.only = TRUE))
  data <- read.csv(file.path(settings$folder, "data.csv"))
  for (column in names(problem$levels)) data[[column]] <- factor(data[[column]], problem$levels[[column]])
  for (column in intersect(c("group", "other"), names(data))) data[[column]] <- factor(data[[column]])
  fit <- run(as.formula(problem$formula), data)
  cold <- so_far()
  took <- replicate(settings$repeats, unlist(seconds(system.time(run(as.formula(problem$formula), data)))))
  list(cold = cold, warm = as.list(apply(took, 1, median)), estimates = as.list(estimates(fit)),
       version = paste(package, packageVersion(package), "on R", getRversion()))
}

# The slopes, and each factor's variance of intercepts, under the names that svymix gives them.
named <- function(coefficients, covariances) {
  factors <- sapply(strsplit(names(covariances), ":"), function(parts) paste(rev(parts), collapse = ":"))
  c(coefficients[startsWith(names(coefficients), "x")],
    setNames(sapply(covariances, `[`, 1, 1), sprintf("var(1|%s)", factors)))
}

peers <- list(
  stan = stan,
  lme4 = function() point_estimate("lme4",
    function(formula, data) if (problem$gaussian) lmer(formula, data) else glmer(formula, data, problem$family),
    function(fit) {
      covariance <- VarCorr(fit)[[1]]
      variances <- c(covariance[upper.tri(covariance, diag = TRUE)], if (problem$gaussian) sigma(fit)^2)
      setNames(c(fixef(fit), variances), problem$names)
    }),
  glmmTMB = function() point_estimate("glmmTMB",
    function(formula, data) glmmTMB(formula, data, sub("negative_binomial", "nbinom2", problem$family)),
    function(fit) named(fixef(fit)$cond, VarCorr(fit)$cond)),
  clmm = function() point_estimate("ordinal",
    function(formula, data) do.call(clmm, list(formula, data = transform(data, y = ordered(y)))),
    function(fit) named(coef(fit), VarCorr(fit)))
)
jsonlite::write_json(peers[[paths[1]]](), paths[3], auto_unbox = TRUE, digits = NA)
