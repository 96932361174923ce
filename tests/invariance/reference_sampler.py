"""A plain Gibbs sampler of the paper's model, to check the package against.

It shares no code with the package, and prefers the obvious way to the fast one. Nodes are in heap
order: the root is 0, and the children of node i are 2i + 1 (left) and 2i + 2 (right).
"""

import numpy as np
from scipy import special, stats


def sample_posterior(
    y, *, depth, alpha, delta, beta, k, lam, num_sweeps, seed, mu0=0.0, kappa0=1.0
):
    """Sample the posterior of f(y) = sum_i weight_i N(y; location_i, variance_i).

    For the node at scale s = 0..depth and position h = 1..2^s, the prior is

        stop      ~ Beta(1 - delta, alpha + delta (s + 1)), and 1 at the last scale
        go right  ~ Beta(beta, beta)
        location  ~ N(mu0, variance kappa0), between its quantiles (h - 1) / 2^s and h / 2^s
        variance  ~ InvGamma(k, lam 2^-s)

    `y`, of shape (n,), is used as given. The chain starts from a draw of the prior, and no sweep
    is dropped. Returns (weights, locations, variances), each (num_sweeps, 2^(depth + 1) - 1).
    """
    rng = np.random.default_rng(seed)
    y = np.asarray(y, dtype=float)

    scale = np.array([s for s in range(depth + 1) for _ in range(2**s)])
    position = np.array([h for s in range(depth + 1) for h in range(1, 2**s + 1)])
    num_nodes = len(scale)
    num_parents = 2**depth - 1
    base_measure = stats.norm(mu0, np.sqrt(kappa0))
    cell_lower = base_measure.ppf((position - 1) / 2**scale)
    cell_upper = base_measure.ppf(position / 2**scale)

    def draw_allocations(weights, locations, variances):
        with np.errstate(divide="ignore"):  # A weight may round to zero.
            log_weights = np.log(weights)
        log_kernels = stats.norm.logpdf(y[:, None], locations, np.sqrt(variances))
        probabilities = special.softmax(log_weights + log_kernels, axis=1)
        return np.array([rng.choice(num_nodes, p=row) for row in probabilities], dtype=int)

    def draw_weights(nodes):
        num_stopping = np.bincount(nodes, minlength=num_nodes)
        num_reaching = num_stopping.copy()
        for parent in reversed(range(num_parents)):
            num_reaching[parent] += num_reaching[2 * parent + 1] + num_reaching[2 * parent + 2]

        # Each entry holds the mass that reaches the node until the node passes some of it on.
        weights = np.zeros(num_nodes)
        weights[0] = 1.0
        for parent in range(num_parents):
            left, right = 2 * parent + 1, 2 * parent + 2
            stop = rng.beta(
                1 - delta + num_stopping[parent],
                alpha + delta * (scale[parent] + 1) + num_reaching[left] + num_reaching[right],
            )
            go_right = rng.beta(beta + num_reaching[right], beta + num_reaching[left])
            weights[left] = weights[parent] * (1 - stop) * (1 - go_right)
            weights[right] = weights[parent] * (1 - stop) * go_right
            weights[parent] *= stop
        return weights

    def draw_locations(values, nodes, variances):
        counts = np.bincount(nodes, minlength=num_nodes)
        sums = np.bincount(nodes, weights=values, minlength=num_nodes)
        precision = 1 / kappa0 + counts / variances
        mean = (mu0 / kappa0 + sums / variances) / precision
        sd = 1 / np.sqrt(precision)
        lower, upper = (cell_lower - mean) / sd, (cell_upper - mean) / sd
        return stats.truncnorm.rvs(lower, upper, mean, sd, size=num_nodes, random_state=rng)

    def draw_variances(values, nodes, locations):
        counts = np.bincount(nodes, minlength=num_nodes)
        squares = np.bincount(nodes, weights=(values - locations[nodes]) ** 2, minlength=num_nodes)
        return (lam * 2.0**-scale + squares / 2) / rng.gamma(k + counts / 2)

    # With no data, each conditional is the prior.
    no_values, no_nodes = np.empty(0), np.empty(0, dtype=int)
    weights = draw_weights(no_nodes)
    locations = draw_locations(no_values, no_nodes, np.ones(num_nodes))
    variances = draw_variances(no_values, no_nodes, locations)

    draws = np.empty((3, num_sweeps, num_nodes))
    for sweep in range(num_sweeps):
        nodes = draw_allocations(weights, locations, variances)
        weights = draw_weights(nodes)
        locations = draw_locations(y, nodes, variances)
        variances = draw_variances(y, nodes, locations)
        draws[:, sweep] = weights, locations, variances
    return tuple(draws)
