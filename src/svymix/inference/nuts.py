"""The NUTS engine: sample effects and parameters together, as the paper does."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from arviz_stats.base import array_stats
from numpyro.infer import NUTS
from numpyro.infer.util import potential_energy

from svymix.inference.coordinates import Coordinates
from svymix.inference.posterior import Diagnostics, Posterior
from svymix.model.arrays import Array, double_precision
from svymix.model.joint import mixed_model
from svymix.model.priors import Prior
from svymix.model.problem import Problem
from svymix.progress import progress_bar, thread_count

CHAINS = 4
_WARMUP = 400
_BATCH = 25  # iterations between updates of the progress bar

State = dict[str, Array]


@cache
def _quick_compiling() -> dict[str, bool]:
    """XLA's older code generator compiles NUTS in half the time. Use it while it exists."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(abs, compiler_options=options)(1.0)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def _run(
    potential: Callable[[State], Array],
    start: State,
    variances: np.ndarray,
    draws: int,
    seed: np.random.SeedSequence,
    progress: bool,
    target: float = 0.9,
) -> tuple[State, int]:
    """Each site's draws, chains first, and the number of divergences. It compiles once."""
    rng, length = np.random.default_rng(seed), -(-draws // CHAINS)
    dense = tuple(name for name in ("shifts", "theta") if name in start)
    guess = np.diag(np.append(np.ones(len(start.get("shifts", []))), variances))
    kernel = NUTS(
        potential_fn=potential,
        dense_mass=[dense],
        inverse_mass_matrix={dense: jnp.asarray(guess)},
        target_accept_prob=target,
    )
    jit = partial(jax.jit, compiler_options=_quick_compiling())

    @jit
    def begin(key: Array, position: State) -> Any:
        return kernel.init(key, _WARMUP, position, (), {})

    def advance(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.diverging)

    states = []
    for key in rng.integers(2**31, size=CHAINS):
        position = {
            name: (one + rng.uniform(-0.3, 0.3, one.shape)).astype(one.dtype)
            for name, one in start.items()
        }
        states.append(begin(jax.random.PRNGKey(key), position))
    batch = (
        jit(lambda state: jax.lax.scan(advance, state, length=_BATCH)).lower(states[0]).compile()
    )
    batches, x64, stopped = (
        -(-(_WARMUP + length) // _BATCH),
        jax.config.values["jax_enable_x64"],
        False,
    )

    def chain(state: Any) -> Any:
        kept = []
        with double_precision(x64):  # the setting belongs to a thread
            for i in range(batches):
                if stopped:
                    return None
                state, result = jax.block_until_ready(batch(state))
                kept += [jax.device_get(result)] if i >= _WARMUP // _BATCH else []
                bar.update(_BATCH)
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:length], *kept)

    with (
        progress_bar(CHAINS * batches * _BATCH, "NUTS", progress) as bar,
        ThreadPoolExecutor(thread_count()) as pool,
    ):
        try:
            chains = list(pool.map(chain, states))
        finally:
            stopped = True  # so that Ctrl-C does not wait for the chains
    sites, diverged = jax.tree.map(lambda *parts: np.stack(parts), *chains)
    return sites, int(diverged.sum())


def _posterior(thetas: np.ndarray, divergences: int) -> Posterior:
    """From chains x draws x parameters."""
    with np.errstate(all="ignore"):
        ess = array_stats.ess(thetas, chain_axis=0, draw_axis=1)
        r_hat = array_stats.rhat(thetas, chain_axis=0, draw_axis=1)
    diagnostics = Diagnostics("nuts", float(ess.min()), float(r_hat.max()), divergences)
    flat = thetas.reshape(-1, thetas.shape[-1])
    return Posterior(
        flat, np.full(len(flat), 1 / len(flat)), ess, diagnostics, CHAINS, lambda _: []
    )


def sample_joint(
    problem: Problem, prior: Prior, draws: int, seed: np.random.SeedSequence, progress: bool
) -> Posterior:
    coordinates = Coordinates.near_the_data(problem)
    sites = [f"u[{level.covariance.factor}]" for level in problem.levels]
    start = {"theta": coordinates.theta}
    for site, level in zip(sites, problem.levels, strict=True):
        start[site] = np.zeros((len(level.z), level.rows.count))
    if coordinates.ridges:
        start["shifts"] = np.zeros(len(coordinates.ridges))
    if prior.paper:
        count = len(problem.x)
        start |= {"D": np.zeros(count)} | (
            {"R": np.zeros(count * (count - 1) // 2)} if count > 1 else {}
        )

    def to_model(state: State) -> tuple[Array, list[Array], Array]:
        """Theta, the effects, and what the change of coordinates adds to the log density."""
        theta, shrinking = state["theta"], 0.0
        if prior.paper:
            theta, shrinking = coordinates.shrunk(theta, jnp.exp(state["D"]))
        noise = [state[site] for site in sites]
        noise, spare = coordinates.along_ridges(noise, state.get("shifts", []))
        effects, log_jacobian = coordinates.effects(theta, noise)
        return theta, effects, shrinking + spare + log_jacobian

    def potential(state: State) -> Array:
        theta, effects, added = to_model(state)
        values = {site: u.T for site, u in zip(sites, effects, strict=True)} | {"theta": theta}
        return potential_energy(mixed_model, (problem, prior), {}, state | values) - added

    with double_precision():
        # Under the paper's prior, a coefficient near 0 needs short steps.
        target = 0.98 if prior.paper else 0.9
        states, divergences = _run(
            potential, start, coordinates.variances, draws, seed, progress, target
        )
        flat = jax.tree.map(lambda one: one.reshape(-1, *one.shape[2:]), states)
        thetas, effects, _ = jax.device_get(jax.lax.map(to_model, flat))
    effects = [np.moveaxis(u, 0, 1) for u in effects]
    posterior = _posterior(thetas.reshape(states["theta"].shape), divergences)
    return replace(posterior, effects=lambda picks: [u[:, picks] for u in effects])


def sample_density(
    value_and_score: Callable[[np.ndarray], tuple[float, np.ndarray]],
    centre: np.ndarray,
    axes: np.ndarray,
    draws: int,
    seed: np.random.SeedSequence,
    progress: bool,
) -> Posterior:
    """NUTS on a density that NumPy computes. About its peak, single precision is enough."""

    def outside(z: Array) -> np.ndarray:
        value, score = value_and_score(centre + np.asarray(z) @ axes)
        return (
            np.nan_to_num(np.append(value, axes @ score), nan=-1e30)
            .clip(-1e30, 1e30)
            .astype(np.float32)
        )

    @jax.custom_jvp
    def log_density(z: Array) -> Array:
        return along((z,), (jnp.zeros_like(z),))[0]

    @log_density.defjvp
    def along(points: tuple[Array], directions: tuple[Array]) -> tuple[Array, Array]:
        both = jax.pure_callback(
            outside, jax.ShapeDtypeStruct((len(centre) + 1,), np.float32), *points
        )
        return both[0], both[1:] @ directions[0]

    with double_precision(False):
        start = {"theta": np.zeros(len(centre), dtype=np.float32)}
        states, divergences = _run(
            lambda state: -log_density(state["theta"]),
            start,
            np.ones(len(centre)),
            draws,
            seed,
            progress,
        )
    return _posterior(centre + states["theta"] @ axes, divergences)
