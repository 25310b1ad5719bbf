"""``fit``: from a formula, a table and a design to a ``Fit``."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral

import numpy as np
import pandas as pd

from svymix.errors import InputError, check_choice, recorded_warnings, warn
from svymix.inference import collapsed
from svymix.inference.blind_spots import warn_of_blind_spots
from svymix.inference.intervals import collapsed_covariance, rescale, t_stretch, temper
from svymix.inference.posterior import (
    Posterior,
    computing_problems,
    overstretched,
    weak_identification,
)
from svymix.inference.replicated import refitted_covariance
from svymix.integration.marginal import can_integrate
from svymix.model.building import Sample, build
from svymix.model.priors import Prior, Priors
from svymix.model.scaling import scaled_by_size
from svymix.results.fit import Fit
from svymix.results.overview import describe_intervals, describe_priors, describe_weights
from svymix.results.prediction import FactorDraws, Predictor
from svymix.survey.design import Design

_EFFECT_CELLS = 2_000_000  # with many groups, fewer draws of their effects are kept


def fit(
    formula: str,
    data: pd.DataFrame,
    design: Design | None = None,
    *,
    family: str,
    weighting: str = "double",
    scale: str = "overall",
    engine: str = "auto",
    priors: Priors = None,
    reference: Mapping[str, object] | None = None,
    variance: str = "jackknife",
    domain: str | None = None,
    draws: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Fit:
    """Fit a mixed model to a survey sample.

    Parameters
    ----------
    formula
        As in lme4: ``"y ~ x * region + offset(log(n)) + (1 + x|school/class)"``.
    data
        The whole sample. It is never changed. Rows with a missing value in the formula's
        columns leave the model, with a warning, but stay in the design.
    design
        How it was drawn. None means equal weights. Where it names no ``psu``, the intervals take
        the outermost groups for the sampling units. They take the rows if the model has no groups
        or ``group_weights`` is a rule, whatever the ``weighting``.
    family
        ``"poisson"``, ``"negative_binomial"``, ``"binomial"`` or ``"gaussian"``. The negative
        binomial's variance is ``mean + mean**2 / dispersion``.
    weighting
        ``"double"`` weights the rows and the group effects, ``"single"`` the rows only, and
        ``"none"`` neither.
    scale
        ``"overall"`` scales the rows' weights to sum to the number of rows, as the paper does.
        ``"size"`` scales the weights within each group to sum to its number of rows, and
        multiplies them by the group's. Prefer it where groups were drawn by size and each gave a
        similar number of rows, as in PISA and DHS. It serves one factor of sampled groups.
    engine
        ``"collapsed"`` integrates the effects out. It serves one factor with up to two effects,
        and any nested Gaussian model. ``"nuts"`` serves all. ``"auto"`` prefers the first.
    priors
        None for priors scaled to the data, ``"paper"`` for the paper's, or a dict from names
        such as ``"x"``, ``"sd(1|school)"`` or ``"var(residual)"`` to NumPyro distributions.
    reference
        From a categorical predictor to its reference level. The default is the first declared
        category, or the first in sorted order.
    variance
        ``"jackknife"``, or the plain ``"sandwich"`` that other programs report. Models that
        cannot be collapsed use the sandwich. Replicate weights replace both: the model is
        refitted on each, or, if it cannot be collapsed, each one's effect is found to first order.
    domain
        A Boolean column that marks the subpopulation to fit.
    draws
        How many posterior draws to take, over all chains. The default is 2,000, or 8,000 where
        they cost next to nothing: a collapsed Poisson intercept with up to 20,000 rows.
    seed
        The same seed gives the same draws.
    progress
        Whether a long fit shows a progress bar.

    Examples
    --------
    Synthetic counts with a slope of 0.5:

    >>> rng = np.random.default_rng(1)
    >>> sample = pd.DataFrame({"school": np.repeat(range(100), 20), "x": rng.normal(size=2000)})
    >>> sample["y"] = rng.poisson(np.exp(2 + 0.5 * sample.x + rng.normal(size=100)[sample.school]))
    >>> sample["W"] = 1 + sample.school % 4
    >>> result = fit("y ~ x + (1|school)", sample, Design(group_weights="W"), family="poisson")
    >>> result.summary()["mean"].round(1)["x"].item()
    0.5
    """
    check_choice("scale", scale, ["overall", "size"])
    check_choice("engine", engine, ["auto", "collapsed", "nuts"])
    check_choice("variance", variance, ["jackknife", "sandwich"])
    if draws is not None and (not isinstance(draws, Integral) or draws < 100):
        raise InputError(f"draws={draws!r} will not do. Ask for a whole number, at least 100.")
    if seed is not None and (not isinstance(seed, Integral) or seed < 0):
        raise InputError(f"seed={seed!r} will not do. Use a whole number, 0 or more.")
    # A prior on a variance refers to the user's origin, so slopes then stay uncentred.
    named = list(priors) if isinstance(priors, Mapping) else []
    centre_slopes = priors != "paper" and not any("|" in str(name) for name in named)
    with recorded_warnings() as warnings:
        sample = build(formula, data, design, family, weighting, reference, domain, centre_slopes)
        all_units = sample.sampling_units()
        warn_of_blind_spots(sample, all_units[0])
    replicates = all_units[0].replicates
    problem, prior = sample.problem, Prior(sample.problem.parameters, priors)
    integrable = can_integrate(problem)
    if engine == "collapsed" and (prior.paper or not integrable):
        raise InputError(
            "The collapsed engine serves one factor with up to two effects, or nested Gaussian "
            "factors, and not the paper's priors. Use engine='nuts' or 'auto'."
        )
    whole_groups = len(problem.levels) == 1 and all_units[0].groups is not None
    if scale == "size":
        if not whole_groups:
            raise InputError(
                "scale='size' needs one grouping factor, whose groups were sampled whole. Leave "
                "it out, or, if they were, give their weights or name them as psu."
            )
        problem = scaled_by_size(problem)
        sample = replace(sample, problem=problem, by_size=True)
    if weighting != "double":  # then no weight reaches the effects, from a rule or otherwise
        sample = replace(
            sample, factors=[replace(factor, shares=None) for factor in sample.factors]
        )
    jackknife = variance == "jackknife" and integrable and not replicates
    engine_seed, resampling_seed = np.random.SeedSequence(seed).spawn(2)

    error = None
    if integrable:
        mode, marginal, error = collapsed.find_mode(problem, prior)
        if replicates:
            target = refitted_covariance(sample, replicates, mode, prior, progress)
        else:
            target = collapsed_covariance(sample, all_units[0], mode, jackknife)
    collapse = integrable and engine != "nuts" and not prior.paper
    if draws is None:
        draws = 8000 if collapse and marginal.tabulates and len(problem.y) <= 20_000 else 2000
    if collapse:
        posterior = collapsed.sample(mode, marginal, prior, draws, engine_seed, progress)
        posterior = replace(
            posterior, diagnostics=replace(posterior.diagnostics, quadrature_error=error)
        )
    else:
        # JAX takes a second to load, so only NUTS loads it.
        from svymix.inference.joint_intervals import joint_covariance
        from svymix.inference.nuts import sample_joint

        posterior = sample_joint(problem, prior, draws, engine_seed, progress)
        if not integrable:
            target = joint_covariance(sample, all_units, posterior)
    # The prior keeps its share of the variance, so where the data are silent its width remains.
    spread = posterior.covariance
    curvature = np.linalg.inv(mode.information) if integrable else spread
    target = target + curvature @ collapsed.prior_information(prior, posterior.mean) @ curvature

    doubts = computing_problems(posterior.diagnostics, draws)
    doubts += weak_identification(problem, prior, posterior)
    doubts += overstretched(problem, posterior, target)
    for message in doubts:
        warn(message)
    warnings += doubts
    freedom = min(units.degrees_of_freedom for units in all_units)
    about = {
        "Formula": formula,
        "Family": family,
        **describe_weights(sample, weighting, scale, whole_groups),
        "Priors": describe_priors(priors),
        "Intervals": describe_intervals(all_units, jackknife, freedom),
    }
    posterior = replace(
        posterior, diagnostics=replace(posterior.diagnostics, warnings=tuple(warnings))
    )
    picks = _resample(posterior, draws, np.random.default_rng(resampling_seed))
    return _assemble(formula, sample, posterior, target, freedom, picks, about)


def _resample(posterior: Posterior, draws: int, rng: np.random.Generator) -> np.ndarray:
    """The positions of equally weighted draws."""
    if posterior.chains > 1:
        return np.arange(len(posterior.thetas))
    points = (np.arange(draws) + rng.random()) / draws
    return rng.permutation(np.searchsorted(np.cumsum(posterior.weights)[:-1], points))


def _assemble(
    formula: str,
    sample: Sample,
    posterior: Posterior,
    target: np.ndarray,
    freedom: int,
    picks: np.ndarray,
    about: dict[str, str],
) -> Fit:
    """Put the draws in the user's units."""
    problem, parameters, weights = sample.problem, sample.problem.parameters, posterior.weights
    mean, spread = posterior.mean, posterior.covariance
    moves = rescale(posterior.thetas - mean, spread, target)
    before, after = np.sqrt(np.diag(spread)), np.sqrt(np.diag(target))

    def moved(by: np.ndarray, times: float) -> np.ndarray:
        return parameters.natural(
            mean + temper(times * by, before, times * after, parameters.log_sds)
        )

    plain = parameters.natural(posterior.thetas)
    sds = [
        np.sqrt(weights @ (values - weights @ values) ** 2) for values in (plain, moved(moves, 1))
    ]
    moments = np.column_stack([weights @ plain, *sds, posterior.ess])
    adjusted = moved(moves[picks], t_stretch(freedom))
    labels = [factor.groups.labels[sample.codes(i)] for i, factor in enumerate(sample.factors)]

    def draw_effects() -> list[FactorDraws]:
        cells = sum(level.rows.count * len(level.z) for level in problem.levels)
        effects = posterior.effects(picks[: max(200, _EFFECT_CELLS // max(cells, 1))])
        return [
            FactorDraws(one.factor, one.effects, names.tolist(), np.tensordot(one.transform, u, 1))
            for one, names, u in zip(parameters.covariances, labels, effects, strict=True)
        ]

    return Fit(
        _about=about,
        degrees_of_freedom=int(freedom),
        diagnostics=posterior.diagnostics,
        weights=pd.Series(problem.weights, sample.rows, name="weight").sort_index(),
        group_weights={
            level.covariance.factor: pd.Series(level.weights, names, name="group_weight")
            for level, names in zip(problem.levels, labels, strict=True)
        },
        _names=parameters.names,
        _moments=moments,
        _draws=np.stack([plain[picks], adjusted]),
        _chains=posterior.chains,
        _predictor=Predictor(formula, problem.family.name, sample.coding, draw_effects),
    )
