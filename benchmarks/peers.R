# Time an R peer on the arrays in a folder, and write back seconds, megabytes and coefficients.
arguments <- commandArgs(trailingOnly = TRUE)
read <- function(name) {
  file <- file.path(arguments[1], name)
  readBin(file, "double", file.size(file) / 8)
}
X <- matrix(read("X"), nrow = as.integer(arguments[4]))
y <- read("y")
lambdas <- read("lambdas")
tolerance <- as.numeric(arguments[5])
suppressMessages(library(arguments[2], character.only = TRUE))

run <- switch(arguments[2],
  glmnet = function() {
    glmnet.control(fdev = 0, devmax = 1, mxit = 1000)
    as.matrix(coef(glmnet(X, y, arguments[3],
      lambda = lambdas, standardize = FALSE, maxit = 1e8,
      thresh = if (tolerance > 0) tolerance else 1e-7
    )))
  },
  # Each value starts cold, which is the default of glasso.
  glasso = function() {
    sapply(lambdas, function(lambda) {
      glasso(X, lambda, thr = if (tolerance > 0) tolerance else 1e-4, penalize.diagonal = FALSE)$wi
    })
  },
  glassoFast = function() {
    sapply(lambdas, function(lambda) {
      glassoFast(X, lambda * (1 - diag(nrow(X))), thr = if (tolerance > 0) tolerance else 1e-4)$wi
    })
  },
  quantreg = function() {
    sapply(lambdas, function(lambda) {
      rq.fit.lasso(cbind(1, X), y, lambda = c(0, rep(2 * nrow(X) * lambda, ncol(X))))$coefficients
    })
  }
)

times <- c()
while (length(times) == 0 || (sum(times) < 1.5 && length(times) < 9)) {
  times <- c(times, system.time(fit <- run())[["elapsed"]])
}
peak <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
megabytes <- as.numeric(gsub("[^0-9]", "", peak)) / 1024
writeBin(c(min(times), megabytes, as.vector(fit)), file.path(arguments[1], "fit"))
