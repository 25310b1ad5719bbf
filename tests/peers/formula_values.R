# R's and lme4's reading of each formula. Run by make_formula_values.py.
suppressMessages({library(lme4); library(splines); library(jsonlite)})
paths <- commandArgs(trailingOnly = TRUE)
options(contrasts = c("contr.treatment", "contr.treatment"))
task <- fromJSON(paths[1])
d <- read.csv(paths[2], check.names = FALSE)
d$b <- as.logical(d$b)
d$lik <- factor(d$lik, task$likert, ordered = TRUE)

# Each column's product with the probe; and the probe's projection, which describes the span.
describe <- function(x) {
  parts <- qr(x)
  span <- if (ncol(x) && parts$rank) sum(task$probe * qr.fitted(parts, task$probe)) else 0
  list(columns = I(as.vector(task$probe %*% x)), rank = parts$rank, span = span)
}

# lme4 takes a | inside I() for a bar, so it gets another name there.
or <- `|`
hide_or <- function(e) {
  if (!is.call(e)) return(e)
  if (identical(e[[1]], quote(I))) return(do.call(substitute, list(e, list("|" = quote(or)))))
  as.call(lapply(e, hide_or))
}

read_formula <- function(text) {
  formula <- as.formula(hide_or(str2lang(text)))
  bars <- findbars(formula)
  fixed <- nobars(formula)
  frame <- model.frame(fixed, d)
  blocks <- list()
  if (length(bars)) {
    whole <- model.frame(subbars(formula), d)
    for (bar in bars) {
      groups <- mkReTrms(list(bar), whole)
      # Each row has one group, so summing Z over the groups leaves the effects' columns.
      effect <- rep(seq_along(groups$cnms[[1]]), nlevels(groups$flist[[1]]))
      z <- t(rowsum(as.matrix(groups$Zt), effect))
      blocks[[length(blocks) + 1]] <- c(list(group = I(sort(all.vars(bar[[3]])))), describe(z))
    }
  }
  list(formula = text, fixed = describe(model.matrix(fixed, frame)),
       offset = sum(task$probe * model.offset(frame)), blocks = blocks)
}

answer <- function(text) {
  tryCatch(suppressWarnings(read_formula(text)), error = function(e) list(formula = text))
}

# Bases learnt from the table, at new values on both sides of its range.
basis <- function(text) {
  frame <- suppressWarnings(model.frame(as.formula(paste("~ 0 +", text)), d))
  new <- data.frame(x = task$new, z = task$new, w = task$new)
  list(basis = text, new = unname(t(suppressWarnings(model.matrix(terms(frame), new)))))
}

answers <- c(lapply(task$formulas, answer), lapply(task$bases, basis))
writeLines(sapply(answers, toJSON, auto_unbox = TRUE, digits = I(10)), paths[3])
