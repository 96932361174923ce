"""A plain sampler of the model of several variables, to check the package against.

It shares no code with the package, integrates nothing out, and moves no whole cluster. Many chains
run side by side on the first axis. The children of node i are 2i + 1 (left) and 2i + 2 (right).
"""

import numpy as np
from scipy import special, stats


def cell_levels(depth, dim):
    """Each node's scale, and the (K, d) lower and upper corners of its cell as levels of G0."""
    scales, lower, upper = [0], [np.zeros(dim)], [np.ones(dim)]
    for parent in range(2**depth - 1):
        halved, middle = np.arange(dim) == scales[parent] % dim, (lower[parent] + upper[parent]) / 2
        scales += [scales[parent] + 1] * 2
        lower += [lower[parent], np.where(halved, middle, lower[parent])]
        upper += [np.where(halved, middle, upper[parent]), upper[parent]]
    return np.array(scales), np.array(lower), np.array(upper)


def normal_logpdf(rows, locations, precisions):
    """(chains, K, n), at (n, d) rows."""
    errors = rows - locations[:, :, None]
    squares = ((errors @ precisions) * errors).sum(-1)
    return (np.linalg.slogdet(precisions / (2 * np.pi))[1][..., None] - squares) / 2


def draw_wishart(rng, freedom, inverse_scale):
    dim = inverse_scale.shape[-1]
    triangle = np.tril(rng.normal(size=inverse_scale.shape), -1)
    triangle += np.eye(dim) * np.sqrt(rng.chisquare(freedom[..., None] - np.arange(dim)))[..., None]
    root = np.linalg.cholesky(np.linalg.inv(inverse_scale)) @ triangle
    return root @ root.swapaxes(-1, -2)


def wishart_logpdf(x, freedom, inverse_scale):
    dim = x.shape[-1]
    return (
        (freedom - dim - 1) / 2 * np.linalg.slogdet(x)[1]
        - (inverse_scale * x).sum((-1, -2)) / 2
        + freedom / 2 * np.linalg.slogdet(inverse_scale / 2)[1]
        - special.multigammaln(freedom / 2, dim)
    )


def sample_posterior(rows, points, prior, log_priors, *, num_chains, num_sweeps, seed):
    """Draws of the density at `points`, then log lam and log pooling: (chains, sweeps, m + 2).

    `prior` has numbers for depth, alpha, delta, beta, concentration (g), k, decay, spike, mu0 and
    kappa0, and `log_priors` the log densities of lam and of pooling. At a node of scale s:

        stop        ~ Beta(g (1 - delta), g (alpha + delta (s + 1))), and 1 at the last scale
        go right    ~ Beta(beta, beta)
        location    ~ mu0 + sqrt(kappa0) t_2 along each axis, within the node's cell
        covariance  ~ InvWishart((1 + pooling) (2 k + d - 1), (1 + pooling) 2 lam decay^s A)
        A           ~ Wishart(2 spike + d - 1, mean I), shared by all the nodes
    """
    rng, dim = np.random.default_rng(seed), rows.shape[1]
    scales, lower, upper = cell_levels(prior.depth, dim)
    size, base = len(scales), stats.t(2, prior.mu0, np.sqrt(prior.kappa0))
    least, greatest = base.ppf(lower), base.ppf(upper)
    shape_freedom = 2 * prior.spike + dim - 1

    def accepted(log_ratio):
        return np.log(rng.random(log_ratio.shape)) < log_ratio

    def draw_weights(counts):
        reach, weights, g = counts.copy(), np.ones(counts.shape), prior.concentration
        for parent in reversed(range(size // 2)):
            reach[:, parent] += reach[:, 2 * parent + 1] + reach[:, 2 * parent + 2]
        for parent in range(size // 2):
            left, right = 2 * parent + 1, 2 * parent + 2
            passing = g * (prior.alpha + prior.delta * (scales[parent] + 1))
            stop = rng.beta(
                g * (1 - prior.delta) + counts[:, parent],
                passing + reach[:, left] + reach[:, right],
            )
            turn = rng.beta(prior.beta + reach[:, right], prior.beta + reach[:, left])
            weights[:, left] = weights[:, parent] * (1 - stop) * (1 - turn)
            weights[:, right] = weights[:, parent] * (1 - stop) * turn
            weights[:, parent] *= stop
        return weights

    def prior_locations():
        u = rng.uniform(lower, upper, (num_chains, size, dim))
        return prior.mu0 + np.sqrt(prior.kappa0) * (2 * u - 1) / np.sqrt(2 * u * (1 - u))

    def move_locations(member, locations, precisions):
        """A proposal from the prior, then a random walk."""

        def fit(x):
            return (member * normal_logpdf(rows, x, precisions)).sum(-1)

        def log_prior(x):
            return np.where((x > least) & (x < greatest), base.logpdf(x), -np.inf).sum(-1)

        new = prior_locations()
        locations = np.where(accepted(fit(new) - fit(locations))[..., None], new, locations)
        new = locations + 0.4 * rng.normal(size=locations.shape)
        log_ratio = fit(new) + log_prior(new) - fit(locations) - log_prior(locations)
        return np.where(accepted(log_ratio)[..., None], new, locations)

    def precision_law(logs):
        """The (chains, K) degrees of freedom and multiples of A."""
        lam, pooling = np.exp(logs)[..., None]
        freedom = (1 + pooling) * (2 * prior.k + dim - 1) * np.ones(size)
        return freedom, ((1 + pooling) * 2 * lam * prior.decay**scales)[..., None, None]

    def move_logs(logs, shape, precisions):
        def log_target(x):
            freedom, multiple = precision_law(x)
            own = sum(law(np.exp(y)) + y for law, y in zip(log_priors, x, strict=True))
            return own + wishart_logpdf(precisions, freedom, multiple * shape[:, None]).sum(1)

        current = log_target(logs)
        for lengths in ([[0.3], [0]], [[0], [1.2]]):
            new = logs + lengths * rng.normal(size=logs.shape)
            proposed = log_target(new)
            accept = accepted(proposed - current)
            logs, current = np.where(accept, new, logs), np.where(accept, proposed, current)
        return logs

    weights, locations = np.full((num_chains, size), 1 / size), prior_locations()
    logs, shape = np.zeros((2, num_chains)), np.tile(np.eye(dim), (num_chains, 1, 1))
    precisions = np.tile(np.eye(dim), (num_chains, size, 1, 1))
    draws = np.empty((num_chains, num_sweeps, len(points) + 2))
    for sweep in range(num_sweeps):
        with np.errstate(divide="ignore"):  # A weight may round to zero.
            scores = np.log(weights)[..., None] + normal_logpdf(rows, locations, precisions)
        nodes = (scores + rng.gumbel(size=scores.shape)).argmax(1)
        member = nodes[:, None] == np.arange(size)[:, None]
        weights = draw_weights(member.sum(-1))
        locations = move_locations(member, locations, precisions)

        freedom, multiple = precision_law(logs)
        errors = (rows - locations[:, :, None]) * member[..., None]
        scatter = errors.swapaxes(-1, -2) @ errors
        precisions = draw_wishart(
            rng, freedom + member.sum(-1), multiple * shape[:, None] + scatter
        )
        shape = draw_wishart(
            rng,
            shape_freedom + freedom.sum(1),
            shape_freedom * np.eye(dim) + (multiple * precisions).sum(1),
        )
        logs = move_logs(logs, shape, precisions)
        density = weights[..., None] * np.exp(normal_logpdf(points, locations, precisions))
        draws[:, sweep] = np.column_stack([density.sum(1), *logs])
    return draws
