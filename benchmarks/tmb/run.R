# Fits the eight-area model in TMB, and times each stage. benchmarks/run.py calls it:
#   Rscript run.R DATA JOB.json RESULT.json
# The job gives the start and bounds, points at which to report the gradient, and a time limit.
library(TMB)
arguments <- commandArgs(trailingOnly = TRUE)
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
source(file.path(here, "read_data.R"))
job <- jsonlite::fromJSON(arguments[2])
seconds <- list()
timed <- function(stage, work) {
  seconds[[stage]] <<- system.time(value <- work)[["elapsed"]]
  value
}
peak_memory <- function() {
  as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))) * 1024
}

build <- file.path(dirname(arguments[3]), "wrl_8area")
invisible(file.copy(list.files(here, "pp$", full.names = TRUE), dirname(build), overwrite = TRUE))
# Sexes share F and areas share migrants, so no part of the objective could have its own thread.
invisible(timed("compile", compile(paste0(build, ".cpp"), "-O2", framework = "TMBad", safebounds = FALSE)))
dyn.load(dynlib(build))
data <- timed("read", read_data(arguments[1]))
start <- split(job$start, factor(job$parameter, unique(job$parameter)))
start$eta <- matrix(start$eta, length(start$logR))
start$creep <- matrix(start$creep, ncol = max(data$creep_group) + 1)
model <- timed("tape", MakeADFun(data, start, DLL = "wrl_8area", silent = TRUE))

points <- asplit(job$points, 1)
checks <- lapply(points, function(x) list(objective = model$fn(x), gradient = c(model$gr(x))))
typical <- function(call) {
  nudged <- lapply(1:21, function(i) points[[length(points)]] + 1e-9 * i)
  median(sapply(nudged, function(x) system.time(call(x), gcFirst = FALSE)[["elapsed"]]))
}
seconds$objective <- typical(model$fn)
seconds$gradient <- typical(model$gr)
result <- list(checks = checks, version = as.character(packageVersion("TMB")))

if (job$minutes > 0) {
  lower <- ifelse(is.na(job$lower), -Inf, job$lower)
  upper <- ifelse(is.na(job$upper), Inf, job$upper)
  best <- list(objective = Inf)
  gradients <- 0
  deadline <- Sys.time() + 60 * job$minutes
  objective <- function(x) {
    if (Sys.time() > deadline) stop("out of time")
    value <- model$fn(x)
    if (isTRUE(value < best$objective)) best <<- list(objective = value, par = x)
    value
  }
  gradient <- function(x) {
    gradients <<- gradients + 1
    model$gr(x)
  }
  limits <- list(iter.max = 1e5, eval.max = 1e5)
  message <- timed("optimise", tryCatch(
    nlminb(model$par, objective, gradient, lower = lower, upper = upper, control = limits)$message,
    error = conditionMessage
  ))

  # As in ispm, parameters on a bound are treated as known.
  free <- best$par > lower & best$par < upper
  with_free <- function(x) replace(best$par, free, x)
  errors <- timed("standard_errors", {
    hessian <- diag(1e12, length(free))
    hessian[free, free] <- optimHess(
      best$par[free], function(x) model$fn(with_free(x)), function(x) model$gr(with_free(x))[free],
      control = list(ndeps = rep(1e-5, sum(free)))
    )
    sdreport(model, best$par, hessian.fixed = hessian, getReportCovariance = FALSE)
  })
  result <- c(result, list(
    message = message, gradients = gradients, objective = best$objective,
    max_gradient = max(abs(model$gr(best$par)[free])), output_se = errors$sd
  ))
}
result <- c(result, list(seconds = seconds, memory = peak_memory()))
jsonlite::write_json(result, arguments[3], auto_unbox = TRUE, digits = NA)
