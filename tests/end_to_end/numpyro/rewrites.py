"""Ways to write two small models with NumPyro's handlers, reparameterisers and control flow.

Each entry is either a `Same`, which has the posterior of its plain model, or a `Refused`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.distributions import transforms
from numpyro.infer import reparam
from numpyro.infer.autoguide import AutoDiagonalNormal

import msm_jax as msm

PRIOR = msm.Prior.paper(depth=2, alpha=1.0, delta=0.0, k=3.0, lam=0.8)
LEARNED = PRIOR.replace(lam=dist.LogNormal(1.5, 1.0))
_RNG = np.random.default_rng(3)
Y = _RNG.choice([-1.0, 1.0], 12) + 0.4 * _RNG.normal(size=12)
X = np.append(0.0, Y[:-1])
"""The last value, so that the regression is also an autoregression."""

GROUP = np.arange(12) % 2
PADDED, KEEP = np.append(Y, [np.nan, 50.0]), np.arange(14) < 12
EXP = transforms.ExpTransform()


def density(prior=PRIOR, **options):
    law = msm.density("f", prior, **options)
    numpyro.deterministic("levels", law.cdf(jnp.array([[-0.8], [0.6]])).ravel())
    return law


def slope():
    return numpyro.sample("slope", dist.Normal(0, 1))


def regression(prior=PRIOR):
    numpyro.sample("y", density(prior).affine(slope() * X), obs=Y)


def grouped():
    numpyro.sample("y", density(num_groups=2).select(GROUP), obs=Y + GROUP)


def effects(wrap=lambda law: law, unwrap=lambda value: value):
    law = density().affine(slope() * X)
    with numpyro.plate("units", 12):
        effect = unwrap(numpyro.sample("effect", wrap(law)))
        numpyro.sample("y", dist.Normal(effect, 0.5), obs=Y)


def written(body):
    """A model from `body(law, slope)`."""
    return lambda: body(density(), slope())


def observed(fn, obs=Y, **options):
    """The regression with its law wrapped by `fn`."""
    return written(lambda law, b: numpyro.sample("y", fn(law.affine(b * X)), obs=obs, **options))


def inside(handler, x=X, y=Y, **options):
    def body(law, b):
        with handler():
            numpyro.sample("y", law.affine(b * x), obs=y, **options)

    return written(body)


def autoregression(law, b, *, obs=True):
    def step(last, y):
        value = numpyro.sample("y", law.affine(b * last), obs=y if obs else None)
        return value, value

    scan(step, 0.0, Y)


def panel(law, b, wrap=lambda law: law, ys=Y):
    def step(_, row):
        with numpyro.plate("columns", 3):
            numpyro.sample("y", wrap(law.affine(b * row[0])), obs=row[1])
        return None, None

    scan(step, None, (X.reshape(4, 3), ys.reshape(4, 3, *ys.shape[1:])))


def grouped_in_scan():
    law = density(num_groups=2)

    def step(_, row):
        with numpyro.plate("groups", 2):
            numpyro.sample("y", law, obs=row)
        return None, None

    scan(step, None, (Y + GROUP).reshape(6, 2))


def masked_scan(law, b):
    def step(_, row):
        numpyro.sample("y", law.affine(b * row[0]), obs=row[1])
        return None, None

    with handlers.mask(mask=KEEP):
        scan(step, None, (np.append(X, [1, 1]), PADDED))


def effects_in_scan(law, b, reverse=False):
    def step(_, row):
        with numpyro.plate("columns", 3):
            effect = numpyro.sample("effect", law.affine(b * row[0]))
            numpyro.sample("y", dist.Normal(effect, 0.5), obs=row[1])
        return None, None

    scan(step, None, (X.reshape(4, 3), Y.reshape(4, 3)), reverse=reverse)


def in_cond(law, b, other=None):
    def branch(law, shift):
        return lambda _: numpyro.sample("y", law.affine(b * X + shift), obs=Y)

    cond(b < 50, branch(law, 0.0), branch(other or law, 3.0), None)


def rebuilt_groups():
    law = density(num_groups=2)
    again = msm.MultiscaleMixture(law.log_weights, law.locations, law.variances)
    numpyro.sample("y", again, obs=(Y + GROUP).reshape(6, 2))


def with_parameter():
    law = density()
    numpyro.sample("y", law.affine(numpyro.param("slope", 0.0) * X), obs=Y)


def lam_as_a_site():
    regression(PRIOR.replace(lam=numpyro.sample("own_lam", dist.LogNormal(1.5, 1.0))))


def hyperprior_reparameterised(name, fn, obs):
    return None, jnp.exp(numpyro.sample("log_lam", dist.Normal(1.5, 1.0)))


def two_columns(law, b):
    for half in (slice(0, 5), slice(5, 12)):
        numpyro.sample(f"y{half.start}", law.affine(b * X[half]), obs=Y[half])


def scalar_effects(law, b):
    parts = [numpyro.sample(f"effect{i}", law.affine(b * X[i])) for i in range(3)]
    rest = numpyro.sample("effect", law.affine(b * X[3:]).to_event(1))
    numpyro.sample("y", dist.Normal(jnp.append(jnp.stack(parts), rest), 0.5).to_event(1), obs=Y)


def imputed(law, b):
    seen = np.append(np.ones(12, bool), [False, False])
    numpyro.sample(
        "y", law.affine(b * np.append(X, [1, 1])), obs=np.append(Y, [0, 0]), obs_mask=seen
    )


def reparameterised(model, **config):
    return handlers.reparam(model, config)


def neutra():
    guide = AutoDiagonalNormal(regression)
    with handlers.block():
        params = handlers.trace(handlers.seed(guide, 0)).get_trace()
    params = {name: site["value"] for name, site in params.items() if site["type"] == "param"}
    return reparam.NeuTraReparam(guide, params).reparam(regression)


def subsampled(law, b):
    with numpyro.plate("rows", 12, subsample_size=4) as rows:
        numpyro.sample("y", law, obs=jnp.asarray(Y)[rows])


def density_in_scan():
    scan(lambda _, y: (None, numpyro.sample("y", density(), obs=y)), None, Y)


def law_in_carry(law, b):
    def step(law, row):
        return law, numpyro.sample("y", law.affine(b * row[0]), obs=row[1])

    scan(step, law, (X, Y))


def scaled_scan(law, b):
    with handlers.scale(scale=2.0):
        autoregression(law, b)


def scoped_scan(law, b):
    with handlers.scope(prefix="outer"):
        effects_in_scan(law, b)


def random_offset(law, b):
    with handlers.block():
        offset = numpyro.sample("offset", dist.Normal())
    numpyro.sample("y", law.affine(b * X + offset), obs=Y)


def discrete(law, b):
    numpyro.sample("y", law.affine(numpyro.sample("switch", dist.Bernoulli(0.5)) * X), obs=Y)


def centred(by_hand=False):
    law = msm.density("f", PRIOR, center=None if by_hand else "mean")
    law = law.affine(-law.mean) if by_hand else law
    numpyro.deterministic("levels", law.cdf(jnp.array([-0.8, 0.6])))
    numpyro.sample("y", law.affine(slope()), obs=Y)


def truncated(law, b):
    numpyro.sample("y", law.affine(b * X).truncated(Y - 1), obs=Y)


def truncated_by_factors(law, b):
    law = law.affine(b * X)
    numpyro.factor("y", law.log_prob(Y) - law.log_survival(Y - 1))


def joint_mean():
    numpyro.factor("y", msm.density("f", msm.Prior.joint(depth=2), dim=2).mean.sum())


def centred_and_tied():
    lam = numpyro.sample("lam", dist.LogNormal())
    numpyro.sample("y", msm.density("f", PRIOR.replace(lam=lam), center="mean"), obs=Y)


def transformed(*parts):
    return lambda law: dist.TransformedDistribution(law, list(parts))


class Same(NamedTuple):
    model: Callable
    plain: Callable = regression


class Refused(NamedTuple):
    model: Callable
    cause: str


def learned():
    regression(LEARNED)


ENDS = np.stack([Y, Y], -1)
ORDERED = transforms.OrderedTransform()
SHAPE_PARAMS = ("log_weights", "locations", "variances")

REWRITES = {
    # Handlers
    "block, of a given value": Same(
        handlers.block(handlers.substitute(learned, {"f_lam": 0.8}), hide=["f_lam"])
    ),
    "block, of a random value": Refused(written(random_offset), "random numbers.*under block"),
    "block, of the sticks": Refused(handlers.block(regression, hide=["f_right"]), "hidden"),
    "block, of everything": Refused(handlers.block(regression), "block or reparam hides"),
    "condition, on the data": Same(handlers.condition(observed(lambda x: x, None), {"y": Y})),
    "condition, on a hyperparameter": Same(handlers.condition(learned, {"f_lam": 0.8})),
    "condition, on the sticks": Refused(
        handlers.condition(regression, {"f_stop": np.zeros(3)}), "held fixed"
    ),
    "do, on a hyperparameter": Same(handlers.do(learned, {"f_lam": 0.8})),
    "do, on the sticks": Refused(handlers.do(regression, {"f_right": np.zeros(3)}), "held fixed"),
    "infer_config": Same(handlers.infer_config(regression, lambda _: {"note": 1})),
    "lift": Same(handlers.lift(with_parameter, {"slope": dist.Normal(0, 1)})),
    "mask, of data": Same(inside(lambda: handlers.mask(mask=KEEP), np.append(X, [1, 1]), PADDED)),
    "mask, of the prior": Refused(handlers.mask(regression, False), "scaled or masked"),
    "obs_mask": Same(written(imputed)),
    "plate": Same(inside(lambda: numpyro.plate("rows", 12))),
    "plate, subsampled": Refused(written(subsampled), "subsamples"),
    "plate, around the density": Refused(numpyro.plate("g", 2)(regression), "num_groups"),
    # As under NUTS, a sampler overrides the values that these three give.
    "replay, seed and substitute": Same(
        handlers.seed(handlers.replay(handlers.substitute(regression, {"slope": 9.0}), {}), 1)
    ),
    "scale, of data seen twice": Same(
        inside(lambda: handlers.scale(scale=0.5), np.tile(X, 2), np.tile(Y, 2))
    ),
    "scale, around a scan": Refused(written(scaled_scan), "move the handler into the body"),
    "scale, of the prior": Refused(handlers.scale(regression, 0.5), "scaled or masked"),
    "scope and trace": Same(handlers.trace(inside(lambda: handlers.scope(prefix="inner")))),
    "uncondition": Same(handlers.condition(handlers.uncondition(regression), {"y": Y})),
    # Reparameterisers
    "LocScaleReparam, of another site": Same(
        reparameterised(regression, slope=reparam.LocScaleReparam(0))
    ),
    "LocScaleReparam": Refused(
        reparameterised(effects, effect=reparam.LocScaleReparam(0)), "LocScaleReparam.*Remove it"
    ),
    "LocScaleReparam, with the kernels": Same(
        reparameterised(effects, effect=reparam.LocScaleReparam(0, SHAPE_PARAMS)), effects
    ),
    "TransformReparam": Same(
        reparameterised(
            lambda: effects(transformed(EXP), jnp.log), effect=reparam.TransformReparam()
        ),
        effects,
    ),
    "ExplicitReparam": Same(
        reparameterised(effects, effect=reparam.ExplicitReparam(transforms.AffineTransform(1, 3))),
        effects,
    ),
    "HaarReparam": Same(
        reparameterised(
            written(
                lambda law, b: numpyro.sample(
                    "y", dist.Normal(numpyro.sample("effect", law.affine(b * X)), 0.5), obs=Y
                )
            ),
            effect=reparam.HaarReparam(),
        ),
        effects,
    ),
    "a reparameterised hyperparameter": Same(
        reparameterised(learned, f_lam=hyperprior_reparameterised), learned
    ),
    "DiscreteCosineReparam, of the kernels": Refused(
        reparameterised(regression, f_location=reparam.DiscreteCosineReparam()), "replaced"
    ),
    "NeuTraReparam": Refused(lambda: neutra()(), "block or reparam hides"),
    # Control flow
    "scan": Same(written(autoregression)),
    "scan, conditioned": Same(
        handlers.condition(written(lambda *x: autoregression(*x, obs=False)), {"y": jnp.asarray(Y)})
    ),
    "scan, with a plate and a transform": Same(
        written(lambda law, b: panel(law, b, transformed(EXP), np.exp(Y)))
    ),
    "scan, of groups": Same(grouped_in_scan, grouped),
    "scan, under a mask": Same(written(masked_scan)),
    "scan, of latent values in reverse": Same(
        written(lambda law, b: effects_in_scan(law, b, reverse=True)), effects
    ),
    "scan, under a scope": Refused(written(scoped_scan), "move the handler into the body"),
    "scan, around the density": Refused(density_in_scan, "inside a scan"),
    "scan, with the law in its carry": Same(written(law_in_carry)),
    "cond": Same(written(in_cond)),
    "cond, between densities": Refused(
        written(lambda law, b: in_cond(law, b, msm.density("g", PRIOR))), "branches of a cond"
    ),
    # Distributions
    "bijections": Same(
        observed(
            transformed(transforms.AffineTransform(1, -2), transforms.SigmoidTransform()),
            1 / (1 + np.exp(2 * Y - 1)),
        )
    ),
    "a bijection of vectors": Same(observed(transformed(ORDERED), np.asarray(ORDERED(Y)))),
    "a bijection of latent values": Same(lambda: effects(transformed(EXP), jnp.log), effects),
    "intervals with equal ends": Same(observed(lambda law: law.intervals().to_event(1), ENDS)),
    "several sites": Same(written(two_columns)),
    "scalar latent sites": Same(written(scalar_effects), effects),
    "rebuilt groups": Same(rebuilt_groups, grouped),
    "a prior that depends on a site": Same(lam_as_a_site, learned),
    "no bijection": Refused(
        observed(transformed(transforms.AbsTransform()), np.abs(Y)), "no bijection"
    ),
    "factor": Same(written(truncated_by_factors), written(truncated)),
    "centred on its mean": Same(lambda: centred(by_hand=True), centred),
    "centred, with a prior that depends on a site": Refused(centred_and_tied, "depends on a site"),
    "the mean of a joint density": Refused(joint_mean, "has dim="),
    "in another prior": Refused(
        written(lambda law, _: msm.density("g", PRIOR.replace(lam=law.variance))),
        "prior of the density 'g'",
    ),
    "a discrete site": Refused(written(discrete), "DiscreteGibbs"),
    "a Delta site": Refused(
        written(lambda _, b: numpyro.sample("copy", dist.Delta(b))), "numpyro.deterministic"
    ),
    "no density": Refused(slope, "never calls msm.density"),
}
