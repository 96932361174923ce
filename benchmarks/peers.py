"""Other people's density estimators, each on standardised data and with its own defaults."""

import shutil
import subprocess
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import gaussian_kde, norm

_BNPMIX = """
suppressMessages(library(BNPmix))
args <- commandArgs(TRUE); folder <- args[1]; set.seed(as.integer(args[5]))
read <- function(name) lapply(strsplit(readLines(file.path(folder, name)), " "), as.numeric)
ys <- read("y"); xs <- read("x")
settings <- list(method = args[2], nburn = as.integer(args[3]), niter = as.integer(args[4]),
                 print_message = FALSE)
run <- function(y, x) t(PYdensity(y, mcmc = settings, output = list(grid = x))$density)
seconds <- system.time(draws <- Map(run, ys, xs))[["elapsed"]]
writeBin(c(seconds, unlist(draws)), file.path(folder, "result"))
"""

_BNPMIX_JOINT = """
suppressMessages(library(BNPmix))
args <- commandArgs(TRUE); folder <- args[1]; set.seed(0)
read <- function(name) as.matrix(read.table(file.path(folder, name)))
train <- read("train"); test <- read("test")
settings <- list(nburn = 200, niter = 1000, print_message = FALSE)
run <- function() t(PYdensity(train, mcmc = settings, output = list(grid = test))$density)
seconds <- system.time(draws <- replicate(as.integer(args[2]), run()))[["elapsed"]]
writeBin(c(seconds, draws), file.path(folder, "result"))
"""

_LSBP = """
suppressMessages({library(LSBP); library(splines)})
folder <- commandArgs(TRUE)[1]; set.seed(0)
read <- function(name) read.table(file.path(folder, name), col.names = c("y", "x"))
train <- read("train"); test <- read("test"); basis <- ns(train$x, 5)
train$b <- unclass(basis)[, ]; gates <- cbind(1, predict(basis, test$x))
prior <- prior_LSBP(2, 6, B_kernel = diag(4, 2), B_mixing = diag(25, 6), a_tau = 1, b_tau = 0.05)
run <- function() {
  p <- LSBP_Gibbs(y ~ x | b, train, 20, prior, control_Gibbs(1500, 500, "random"), FALSE)$param
  sapply(1:1500, function(r) {
    nu <- cbind(plogis(gates %*% t(p$beta_mixing[r, , ])), 1)
    weights <- nu * cbind(1, t(apply(1 - nu, 1, cumprod))[, -20])
    means <- cbind(1, test$x) %*% t(p$beta_kernel[r, , ])
    rowSums(weights * dnorm(test$y, means, rep(p$tau[r, ]^-0.5, each = nrow(test))))
  })
}
seconds <- system.time(draws <- replicate(4, run()))[["elapsed"]]
writeBin(c(seconds, draws), file.path(folder, "result"))
"""

_GAM = """
suppressMessages(library(mgcv))
folder <- commandArgs(TRUE)[1]
train <- read.table(file.path(folder, "train")); test <- read.table(file.path(folder, "test"))
term <- function(name) if (length(unique(train[[name]])) > 10) sprintf("s(%s)", name) else name
terms <- sapply(names(train)[-1], term)
fit <- gam(list(reformulate(terms, "V1"), reformulate(terms)), family = gaulss(), data = train)
writeBin(c(0, predict(fit, test, type = "response")), file.path(folder, "result"))
"""

_LOGSPLINE = """
values <- scan(file("stdin"), quiet = TRUE); own <- seq_len(as.integer(commandArgs(TRUE)[1]))
invisible(capture.output(fit <- suppressWarnings(logspline::logspline(values[own]))))
cat(logspline::dlogspline(values[-own], fit))
"""


@cache
def has(package: str) -> bool:
    command = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def bnpmix_draws(
    ys: list[np.ndarray],
    x: np.ndarray,
    sampler: str = "ICS",
    warmup: int = 200,
    draws: int = 800,
    seed: int = 0,
) -> tuple[float, np.ndarray]:
    """Return seconds within R, and densities (data sets, draws, points) from one chain for each."""
    scales = np.array([y.std(ddof=1) for y in ys])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, columns in (("y", ys), ("x", [x] * len(ys))):
            rows = ((c - y.mean()) / s for c, y, s in zip(columns, ys, scales, strict=True))
            (folder / file).write_text("".join(" ".join(map(str, row)) + "\n" for row in rows))
        (folder / "run.R").write_text(_BNPMIX)
        arguments = [folder / "run.R", folder, sampler, warmup, warmup + draws, seed]
        subprocess.run(["Rscript", *map(str, arguments)], check=True)
        result = np.fromfile(folder / "result")
    return float(result[0]), result[1:].reshape(len(ys), draws, len(x)) / scales[:, None, None]


def _on_tables(
    script: str, train: np.ndarray, test: np.ndarray, chains: int
) -> tuple[float, np.ndarray]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, rows in (("train", train), ("test", test)):
            np.savetxt(folder / file, (rows - train.mean(0)) / train.std(0))
        (folder / "run.R").write_text(script)
        subprocess.run(["Rscript", folder / "run.R", folder, str(chains)], check=True)
        result = np.fromfile(folder / "result")
    return float(result[0]), result[1:].reshape(chains, -1, len(test))


def lsbp_draws(train: np.ndarray, test: np.ndarray) -> tuple[float, np.ndarray]:
    """Return seconds within R, and four chains of densities at the test rows; rows are (y, x)."""
    seconds, draws = _on_tables(_LSBP, train, test, 4)
    return seconds, draws / train[:, 0].std()


def gam_laws(train: np.ndarray, test: np.ndarray) -> Any:
    """Return the test rows' normal laws, with mgcv's additive mean and log sd; rows are (y, x)."""
    means, inverse_sds = _on_tables(_GAM, train, test, 1)[1][0]
    centre, scale = train[:, 0].mean(), train[:, 0].std()
    return norm(centre + scale * means, scale / inverse_sds)


def ngboost_laws(train: np.ndarray, test: np.ndarray) -> Any:
    """Return the test rows' normal laws, with as many trees as suit a held-out fifth of `train`."""
    from ngboost import NGBRegressor

    centre, scale = train[:, 0].mean(), train[:, 0].std()
    x, z = train[:, 1:], (train[:, 0] - centre) / scale
    boosted = partial(NGBRegressor, verbose=False, random_state=0)
    trial = boosted(n_estimators=2000, early_stopping_rounds=50, validation_fraction=0.2).fit(x, z)
    model = boosted(n_estimators=trial.best_val_loss_itr + 1).fit(x, z)
    found = model.pred_dist(test[:, 1:]).params
    return norm(centre + scale * found["loc"], scale * found["scale"])


def bnpmix_joint_draws(
    train: np.ndarray, test: np.ndarray, chains: int = 4
) -> tuple[float, np.ndarray]:
    """Return seconds within R, and joint densities (chains, draws, test rows)."""
    seconds, draws = _on_tables(_BNPMIX_JOINT, train, test, chains)
    return seconds, draws / train.std(0).prod()


def bnpmix(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    return bnpmix_draws([y], x)[1][0].mean(0)


def scikit_learn(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the density of a `BayesianGaussianMixture` with room for ten components."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import BayesianGaussianMixture

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model = BayesianGaussianMixture(n_components=10, max_iter=300, random_state=0).fit(
            y[:, None]
        )
    return (
        norm.pdf(x[:, None], model.means_.ravel(), np.sqrt(model.covariances_.ravel()))
        @ model.weights_
    )


def kde(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return SciPy's Gaussian kernel estimate, with Scott's rule."""
    return gaussian_kde(y)(x)


def logspline(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return R's logspline: a cubic spline for the log density, with knots chosen by BIC."""
    command, values = ["Rscript", "-e", _LOGSPLINE, str(len(y))], " ".join(map(str, [*y, *x]))
    return np.array(subprocess.check_output(command, input=values, text=True).split(), float)


def kde1d(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return pyvinecopulib's Kde1d: a local likelihood estimate, with a plug-in bandwidth."""
    from pyvinecopulib import Kde1d

    estimate = Kde1d()
    estimate.fit(y)
    return estimate.pdf(x)
