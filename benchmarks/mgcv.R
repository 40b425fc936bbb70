# A negative binomial regression with a smooth surface, on counts in cells.
#
#     Rscript benchmarks/mgcv.R CELLS.csv KNOTS
#
# The table has x, y, area and events, and then the terms. It prints the seconds and the slopes.

suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
cells <- read.csv(arguments[1])
terms <- names(cells)[-(1:4)]
surface <- sprintf("s(x, y, k = %s) + offset(log(area))", arguments[2])
model <- reformulate(c(terms, surface), "events")
seconds <- system.time(fit <- bam(model, family = nb(), data = cells, discrete = TRUE))["elapsed"]
slopes <- summary(fit)$p.table[terms, , drop = FALSE]
listed <- function(values) paste0("[", paste(values, collapse = ", "), "]")
cat(sprintf('{"seconds": %f, "estimate": %s, "se": %s}\n', seconds, listed(slopes[, 1]), listed(slopes[, 2])))
