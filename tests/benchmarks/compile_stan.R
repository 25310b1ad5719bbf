# Compile the Stan program afresh, and save it with the time that took.
# Usage: Rscript compile_stan.R MODEL.stan COMPILED.rds
paths <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(rstan))
# Debian's BH package is a stub that points to the system's Boost headers.
boost <- if (dir.exists(system.file("include", "boost", package = "BH"))) NULL else "/usr/include"
took <- system.time(model <- stan_model(paths[1], boost_lib = boost))
seconds <- list(wall = took[["elapsed"]], cpu = sum(took[-3], na.rm = TRUE))
saveRDS(list(model = model, seconds = seconds), paths[2])
