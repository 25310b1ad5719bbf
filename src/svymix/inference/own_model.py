"""Design-adjusted draws for a NumPyro model of the reader's own."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpyro import handlers
from numpyro.distributions import biject_to

from svymix.errors import InputError
from svymix.files.frames import as_frame
from svymix.handlers import CORRECTION
from svymix.inference.intervals import influence_of_weights, rescale, t_stretch
from svymix.inference.joint_intervals import influences, site_log_densities, without_noise
from svymix.inference.replicated import linear_deviations
from svymix.survey.columns import Grouping
from svymix.survey.design import Design, checked
from svymix.survey.first_stage import with_implied_weights
from svymix.survey.variance import SamplingUnits, all_sampling_units
from svymix.survey.weights import GroupWeights, group_weights, unit_weights


def adjust(
    model: Callable[[], Any],
    draws: Mapping[str, Any],
    data: pd.DataFrame,
    design: Design,
    *,
    rows: str = "y",
    groups: Mapping[str, str] | None = None,
) -> dict[str, np.ndarray]:
    """Rescale the draws of your own NumPyro model, so that its intervals reflect the design.

    Parameters
    ----------
    model
        The model, with its arguments bound (use ``functools.partial``). Its observations and
        group effects are sampled inside ``weighted``.
    draws
        Its posterior draws, as ``MCMC.get_samples()`` returns them.
    data, design
        The whole sample, and how it was drawn. Give rows outside a domain a weight of 0 in the
        model.
    rows
        The site that has one observation for each row of ``data``.
    groups
        From each site of group effects to its grouping column, outermost first. A site's
        elements follow the sorted labels, as in ``scaled_weights``.

    Returns
    -------
    dict
        Adjusted draws of every other latent site.

    Examples
    --------
    Two PSUs that disagree widen the interval of a mean:

    >>> import numpyro, numpyro.distributions as dist
    >>> sample = pd.DataFrame({"y": np.repeat([-1.0, 1.0], 50), "psu": np.repeat([1, 2], 50)})
    >>> def model():
    ...     mean = numpyro.sample("mean", dist.Normal(0, 100))
    ...     numpyro.sample("y", dist.Normal(mean, 1), obs=sample.y.to_numpy())
    >>> draws = {"mean": np.random.default_rng(1).normal(0, 0.1, 1000)}
    >>> bool(adjust(model, draws, sample, Design(psu="psu"))["mean"].std() > 1)
    True
    """
    data = as_frame(data)
    design, groups = checked(design, data), dict(groups or {})
    values = {name: np.asarray(one, dtype=float) for name, one in draws.items()}
    first = {name: one[0] for name, one in values.items()}
    # The model runs in the caller's precision: JAX cannot trace one model's arrays in two.
    sites = handlers.trace(handlers.substitute(handlers.seed(model, 0), first)).get_trace()
    sites = {name: site for name, site in sites.items() if site["type"] == "sample"}
    latent = [name for name, site in sites.items() if not site["is_observed"]]
    if any(name.startswith(CORRECTION) for name in sites):
        raise InputError(
            "adjust needs the weighted sites as they are written. Pass the model without "
            "reparam; the draws can stay as they are."
        )
    if unknown := [name for name in [rows, *groups] if name not in sites]:
        raise InputError(f"The model has no site '{unknown[0]}', only {', '.join(sites)}.")
    if absent := [name for name in latent if name not in values]:
        raise InputError(f"draws has no '{absent[0]}'. Pass all of MCMC.get_samples().")
    if stray := [n for n in latent if sites[n]["scale"] is not None and n not in groups]:
        raise InputError(
            f"'{stray[0]}' is weighted. Name its column: groups={{'{stray[0]}': ...}}."
        )
    transforms = {
        name: biject_to(sites[name]["fn"].support) for name in latent if name not in groups
    }
    free = {name: np.asarray(to.inv(values[name])) for name, to in transforms.items()}
    shapes = [one.shape for one in site_log_densities(model, first, [rows, *groups])]
    thetas = np.hstack([one.reshape(len(one), -1) for one in free.values()]).astype(float)
    if len(thetas) < 10 * thetas.shape[1]:
        raise InputError(
            f"There are {thetas.shape[1]} parameters for {len(thetas)} draws. Name any group "
            "effects in groups=, and take at least ten draws per parameter."
        )

    groupings = [Grouping.of(data, name.split(":")) for name in groups.values()]
    heads = [
        i
        for i, one in enumerate(groupings)
        if not any(one.lies_within(outer) for outer in groupings[:i])
    ]
    data, design = with_implied_weights(data, design, [groupings[i] for i in heads])
    units = unit_weights(data, design)
    factors = [group_weights(data, design, units, one, required=False) for one in groupings]
    counts = [len(data), *(len(one.labels) for one in groupings)]
    for name, shape, count in zip([rows, *groups], shapes, counts, strict=True):
        if shape != (count,):
            raise InputError(
                f"'{name}' has log densities of shape {shape}, but needs one for each of {count} "
                "rows or groups. Use the same rows as the model, and .to_event() for vectors."
            )
    powers = [
        np.ones(count) * (1 if (w := sites[name]["scale"]) is None else w)
        for name, count in zip([rows, *groups], counts, strict=True)
    ]
    used, outermost = np.flatnonzero(powers[0]), [factors[i] for i in heads]
    all_units = all_sampling_units(data, design, units.to_numpy(), outermost, used)

    latents = {name: values[name] for name in latent}
    halves = influences(
        lambda draw: site_log_densities(model, draw, [rows, *groups]), latents, thetas
    )
    target = sum(_design_covariance(psus, halves, factors, powers) for psus in all_units)

    mean, stretch = (
        thetas.mean(axis=0),
        t_stretch(min(psus.degrees_of_freedom for psus in all_units)),
    )
    moved = mean + stretch * rescale(
        thetas - mean, np.atleast_2d(np.cov(thetas.T)), np.asarray(target)
    )
    pieces = np.split(moved, np.cumsum([one[0].size for one in free.values()])[:-1], axis=1)
    return {
        name: np.asarray(transforms[name](piece.reshape(one.shape)))
        for (name, one), piece in zip(free.items(), pieces, strict=True)
    }


def _design_covariance(
    psus: SamplingUnits,
    halves: list[list[np.ndarray]],
    factors: list[GroupWeights],
    powers: list[np.ndarray],
) -> np.ndarray:
    """Each half's influence, like ``powers``, is that of the rows and then of each factor."""
    used, deviations = np.flatnonzero(powers[0]), []
    weights = powers[0][used] / powers[0][used].mean()
    for by_row, *by_factor in halves:
        by_group = [
            (f, np.arange(len(w)), w / w.mean(), own)
            for f, w, own in zip(factors, powers[1:], by_factor, strict=True)
        ]
        influence = used, weights, by_row[used], by_group
        if psus.replicates:
            deviations.append(linear_deviations(psus.replicates, *influence))
        else:
            deviations.append(psus.deviations(influence_of_weights(psus, *influence)))
    return without_noise(*deviations)
