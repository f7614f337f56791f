# Solves graphical lassos for r_peers.py. Writes the wall and CPU seconds, then the precisions.
words <- commandArgs(trailingOnly = TRUE)
numbers <- as.numeric(words[-(1:3)])
X <- matrix(readBin(words[2], "double", numbers[1] * numbers[2]), numbers[1])
penalizes_diagonal <- numbers[3] == 1
tol <- numbers[4]
alphas <- numbers[-(1:4)]

solvers <- list(
  glassoFast = function(S) {
    fit <- NULL
    lapply(alphas, function(alpha) {
      rho <- matrix(alpha, nrow(S), nrow(S))
      if (!penalizes_diagonal) diag(rho) <- 0
      start <- if (is.null(fit)) "cold" else "warm"
      fit <<- glassoFast::glassoFast(S, rho, tol, start = start, w.init = fit$w, wi.init = fit$wi)
      fit$wi
    })
  },
  huge = function(S) huge::huge.glasso(S, alphas, verbose = FALSE)$icov
)

invisible(loadNamespace(words[1]))
clock <- system.time(precisions <- solvers[[words[1]]](crossprod(X) / nrow(X)))
results <- file(words[3], "wb")
writeBin(c(clock[["elapsed"]], clock[["user.self"]] + clock[["sys.self"]]), results)
for (theta in precisions) writeBin(as.vector(as.matrix(theta)), results)
close(results)
