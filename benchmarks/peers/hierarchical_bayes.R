# Fit bayesm's hierarchical logit, and print the sampler's seconds and the posterior predictive's log loss.
#
#     Rscript hierarchical_bayes.R TRAIN.csv TEST.csv DRAWS
#
# The files have a row for each option: `respondent`, `task`, `chosen`, and then the design. A task's rows are
# together, and all tasks have equally many.

library(bayesm)

KEPT_DRAWS <- 1000 # the first half of which are burn-in

arguments <- commandArgs(trailingOnly = TRUE)
train <- read.csv(arguments[1])
test <- read.csv(arguments[2])
draws <- as.integer(arguments[3])
size <- sum(train$task == train$task[1])

# bayesm needs a design of full rank within tasks, which a level that is nested in another would break.
design <- as.matrix(train[-(1:3)])
within_tasks <- qr(design - design[match(train$task, train$task), ])
columns <- colnames(design)[sort(within_tasks$pivot[seq_len(within_tasks$rank)])]

as_unit <- function(rows) {
  list(y = (which(rows$chosen == 1) - 1) %% size + 1, X = as.matrix(rows[columns]))
}
units <- lapply(split(train, train$respondent), as_unit)

set.seed(0)
sink(nullfile())
seconds <- system.time(
  fit <- rhierMnlRwMixture(
    Data = list(p = size, lgtdata = unname(units)),
    Prior = list(ncomp = 1),
    Mcmc = list(R = draws, keep = max(draws %/% KEPT_DRAWS, 1), nprint = 0)
  )
)[["elapsed"]]
sink()

kept <- dim(fit$betadraw)[3]
after_burn_in <- (kept %/% 2 + 1):kept
log_predictive <- function(rows) {
  respondent <- match(as.character(rows$respondent[1]), names(units))
  weights <- exp(as.matrix(rows[columns]) %*% fit$betadraw[respondent, , after_burn_in])
  probabilities <- weights[rows$chosen == 1, , drop = FALSE] / rowsum(weights, rows$task, reorder = FALSE)
  log(rowMeans(probabilities))
}
cat(seconds, -mean(unlist(lapply(split(test, test$respondent), log_predictive))), "\n")
