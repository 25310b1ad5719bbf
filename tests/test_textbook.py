"""The plain implementation against closed forms, and the fast library against it."""

import ast
import re
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer.util import log_density
from scipy import integrate, optimize, stats

import svymix
from svymix import textbook
from svymix.textbook.pairs import log_integrals, weighted_pairs

FILES = sorted(Path(textbook.__file__).parent.glob("*.py"))
DESIGN = svymix.Design(weights="weight", group_weights="group_weight")
FORMULA = "y ~ x1 + (1|group)"
NAMES = {"beta[0]": "Intercept", "beta[1]": "x1", "sigma2": "var(1|group)"}
PRIORS = {
    "Intercept": dist.Normal(0, 10),
    "x1": dist.Normal(0, 10),
    "sd(1|group)": dist.HalfNormal(1),
}
ERRORS = 4  # Monte Carlo errors that two answers may differ by


def columns(data):
    return [data[name] for name in ("y", "x1", "group", "weight", "group_weight")]


@pytest.fixture
def uneven():
    """Shuffled synthetic groups of 2 to 6, with both stages' weights uneven and informative."""
    rng = np.random.default_rng(1)
    g = np.repeat(np.arange(60), rng.integers(2, 7, size=60))
    u, x = rng.normal(scale=0.9, size=60), rng.normal(size=len(g))
    y = rng.poisson(np.exp(1 + 0.5 * x + u[g]))
    w_group = (1 + 5 * np.exp(-0.6 * u))[g]
    within = np.where(g < 3, 1, 1 + rng.gamma(4, size=len(g)) / np.sqrt(1 + y))
    data = pd.DataFrame({"y": y, "x1": x, "group": [f"g{one}" for one in g], "N": 10 + g})
    data = data.assign(weight=w_group * within, group_weight=w_group)
    return data.sample(frac=1, random_state=1)


def test_it_can_be_read_in_an_evening_and_fits_the_page():
    lines = [line for path in FILES for line in path.read_text("utf-8").splitlines()]
    assert len(lines) <= 400
    assert max(map(len, lines)) <= 79


def test_it_takes_only_weighted_from_the_library():
    taken = set()
    for node in (node for path in FILES for node in ast.walk(ast.parse(path.read_text("utf-8")))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            taken |= {prefix + alias.name for alias in node.names}
    ours = {name for name in taken if re.match(r"svymix(?!\.textbook\.)", name)}
    assert ours == {"svymix.handlers.weighted"}


def test_the_scaling_is_the_librarys(uneven):
    units, groups, _ = svymix.scaled_weights(uneven, DESIGN, "group")
    raw = uneven.groupby("group")["group_weight"].first()
    np.testing.assert_allclose(textbook.scale_weights(uneven["weight"]), units)
    np.testing.assert_allclose(textbook.scale_weights(raw), groups)


RULES = [
    (svymix.SumWeights("N"), textbook.sum_weights, "N", 1.25),
    (svymix.SumWeights(), textbook.sum_probabilities, True, 20),
    (svymix.SumProbabilities(), textbook.sum_probabilities, True, 20),
    (svymix.SumProbabilities(normalise=False), textbook.sum_probabilities, False, 0.5),
    (svymix.ProductComplement(), textbook.product_complement, True, 19.85),
    (svymix.ProductComplement(normalise=False), textbook.product_complement, False, 1.087),
]


@pytest.mark.parametrize(("rule", "plain", "option", "by_hand"), RULES)
def test_a_rule_matches_the_library_and_a_sum_by_hand(uneven, rule, plain, option, by_hand):
    six = pd.DataFrame(
        {"group": list("aaabbc"), "weight": [2, 2, 4, 10, 30, 50], "N": [10, 10, 10, 32, 32, 25]}
    )
    certain = six.assign(weight=[1, 1, 4, 10, 30, 1])
    for data in (uneven, certain, six):
        found = plain(data["group"], data["weight"], data["N"] if option == "N" else option)
        with np.errstate(divide="ignore"):
            expected = rule(data, "weight", "group")[data["group"]]
        np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert found[3] == pytest.approx(by_hand, rel=1e-3)


@pytest.mark.parametrize("double", [False, True])
def test_the_models_log_density_is_the_equations(uneven, double):
    y, x, group, w_unit, w_group = columns(uneven)
    beta, sigma = np.array([0.8, 0.4]), 0.7
    u = pd.Series(np.linspace(-1, 1.5, 60), sorted(set(group)))
    w_g = w_group.groupby(group).first() ** double
    expected = (
        stats.norm.logpdf(beta, scale=10).sum()
        + stats.halfnorm.logpdf(sigma)
        + (w_g / w_g.mean()) @ stats.norm.logpdf(u, scale=sigma)
        + (w_unit / w_unit.mean())
        @ stats.poisson.logpmf(y, np.exp(beta[0] + beta[1] * x + u[group].to_numpy()))
    )
    data = (y, x, group, w_unit, w_group if double else None)
    point = {"beta": beta, "sigma": sigma, "u": u.to_numpy()}
    assert log_density(textbook.poisson_model, data, {}, point)[0] == pytest.approx(expected, 1e-5)


def moments(chains):
    """The mean and SD of draws (chains, draws), and the Monte Carlo error of each."""
    chains = np.asarray(chains, dtype=float)
    squares, sd = (chains - chains.mean()) ** 2, chains.std()
    errors = [one.std() / np.sqrt(effective_sample_size(one)) for one in (chains, squares)]
    return np.array([chains.mean(), sd]), np.array(errors) / [1, 2 * sd]


@pytest.mark.slow
def test_nuts_finds_a_gamma_pseudo_posterior(uneven):
    def model(y, w):
        rate = numpyro.sample("rate", dist.Gamma(2, 1))
        with svymix.weighted(w):
            numpyro.sample("y", dist.Poisson(rate), obs=y)

    y, w = uneven["y"].to_numpy(), textbook.scale_weights(uneven["weight"])
    posterior = textbook.run_nuts(model, y, w, seed=1)
    exact = stats.gamma(2 + w @ y, scale=1 / (1 + len(y)))
    found, error = moments(posterior.draws["rate"])
    assert (abs(found - [exact.mean(), exact.std()]) < ERRORS * error).all()
    row = posterior.summary.loc["rate"]
    np.testing.assert_allclose(row[["mean", "sd", "mc_error"]], [*found, error[0]])


@pytest.mark.slow
def test_nuts_warns_of_draws_that_cannot_be_trusted():
    def funnel():
        numpyro.sample("u", dist.Normal(0, numpyro.sample("sigma", dist.LogNormal(0, 5))))

    with pytest.warns(UserWarning, match="Do not trust the draws"):
        textbook.run_nuts(funnel, seed=1, draws=200)


DRAWN_BY_OUTCOME = pytest.mark.filterwarnings("ignore:.*rows were drawn by their outcome")


@pytest.mark.slow
@pytest.mark.parametrize("weighting", ["single", "double"])
@pytest.mark.parametrize("sample", ["pairs", pytest.param("uneven", marks=DRAWN_BY_OUTCOME)])
def test_the_librarys_posterior_is_the_textbooks(request, sample, weighting):
    data = request.getfixturevalue(sample)
    arrays = columns(data)[: 5 if weighting == "double" else 4]
    draws = textbook.run_nuts(textbook.poisson_model, *arrays, seed=1, draws=3000).draws
    plain = [draws["beta"][..., 0], draws["beta"][..., 1], draws["sigma2"]]
    fit = svymix.fit(
        FORMULA, data, DESIGN, family="poisson", weighting=weighting, priors=PRIORS, seed=1
    )
    for chains, name in zip(plain, NAMES.values(), strict=True):
        expected, error = moments(chains)
        found, own_error = moments([fit.draws(adjusted=False)[name]])
        assert (abs(found - expected) < ERRORS * np.hypot(error, own_error)).all(), name
        assert (error < 0.05 * expected[1]).all()  # or the comparison would show little


def brute_force(y, eta, sigma):
    u = np.linspace(-25, 12, 200_001)
    logs = stats.poisson.logpmf(np.c_[y], np.exp(np.c_[eta] + u)).sum(axis=0)
    return np.log(integrate.trapezoid(np.exp(logs) * stats.norm.pdf(u, scale=sigma), u))


@pytest.mark.parametrize("sigma", [0.05, 1, 3])
@pytest.mark.parametrize("y", [(0, 0), (0, 1), (7, 9), (40, 25)])
def test_a_pairs_integral_matches_brute_force(y, sigma):
    eta = (0.3, -0.2)
    found = log_integrals(np.c_[list(y)], np.c_[list(eta)], sigma)
    # Zero counts and a wide sigma make the integrand lopsided, which is hardest for the nodes.
    error = found.item() - brute_force(list(y), list(eta), sigma)
    assert abs(error) < (1e-4 if sigma > 1 else 1e-7)


def test_hajeks_weights_by_hand():
    # Three of ten, with d = 2.1, and a group that was taken whole.
    w_unit, w_group = [50 / 3] * 3 + [2, 2], [5, 5, 5, 2, 2]
    pairs, weights = weighted_pairs(list("aaabb"), w_unit, w_group, "hajek")
    assert pairs.T.tolist() == [[0, 1], [0, 2], [1, 2], [3, 4]]
    np.testing.assert_allclose(weights, [5 / 0.069] * 3 + [2])


def test_with_groups_of_two_and_equal_weights_pairs_are_maximum_likelihood(pairs):
    data, u = pairs.iloc[:120], np.linspace(-8, 8, 401)
    y, x = (data[name].to_numpy().reshape(-1, 2, 1) for name in ("y", "x1"))

    def deviance(params):
        both = stats.poisson.pmf(y, np.exp(params[0] + params[1] * x + u)).prod(axis=1)
        return -np.log(both @ stats.norm.pdf(u, scale=params[2] ** 0.5)).sum()

    expected = optimize.minimize(deviance, [0, 1, 1], method="Nelder-Mead", tol=1e-6).x
    found = textbook.maximise_pairs(*columns(data.assign(weight=6, group_weight=3)))
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("joint", ["hajek", "independent"])
@pytest.mark.parametrize("sample", ["pairs", "forty_groups", "uneven"])
def test_the_librarys_pairs_are_the_textbooks(request, sample, joint):
    data = request.getfixturevalue(sample)
    expected = textbook.maximise_pairs(*columns(data), joint).rename(NAMES)
    found = svymix.pairwise(FORMULA, data, DESIGN, family="poisson", pairs=joint).params
    np.testing.assert_allclose(found[expected.index], expected, atol=1e-3)


def test_a_group_of_one_is_left_out_with_a_warning(pairs):
    with pytest.warns(UserWarning, match="form no pair: 1 lost"):
        found = textbook.maximise_pairs(*columns(pairs.iloc[1:]))
    np.testing.assert_allclose(found, textbook.maximise_pairs(*columns(pairs.iloc[2:])), atol=1e-4)


def test_a_sample_with_no_pair_is_refused(pairs):
    with pytest.raises(ValueError, match="no pair"):
        textbook.maximise_pairs(*columns(pairs.drop_duplicates("group")))


@pytest.mark.parametrize("function", [textbook.poisson_model, textbook.maximise_pairs])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": 0.5}, "counts"),
        ({"y": np.nan}, "counts"),
        ({"x1": 1}, "constant"),
        ({"x1": np.nan}, "gap"),
        ({"group": None}, "label"),
        ({"weight": 0}, "positive"),
        ({"group_weight": lambda data: data["weight"]}, "Repeat a group's weight"),
    ],
)
def test_a_slip_is_refused(uneven, function, change, message):
    with pytest.raises(ValueError, match=message), numpyro.handlers.seed(rng_seed=1):
        function(*columns(uneven.assign(**change)))


@pytest.mark.parametrize("function", [textbook.poisson_model, textbook.maximise_pairs])
@pytest.mark.parametrize("short", [[0], [1], [0, 1], [2, 3, 4], [3], [4]])
@pytest.mark.parametrize("length", [1, 30])
def test_columns_of_different_lengths_are_refused(uneven, function, short, length):
    arrays = [one.iloc[:length] if i in short else one for i, one in enumerate(columns(uneven))]
    with pytest.raises(ValueError, match="for each unit"), numpyro.handlers.seed(rng_seed=1):
        function(*arrays)


def test_an_unknown_joint_probability_is_refused(uneven):
    with pytest.raises(ValueError, match='"hajek" or "independent"'):
        textbook.maximise_pairs(*columns(uneven), "Hajek")


def test_scaled_weights_are_refused_where_probabilities_are_needed(uneven):
    scaled = uneven.assign(weight=textbook.scale_weights(uneven["weight"]))
    with pytest.raises(ValueError, match="unscaled"):
        textbook.maximise_pairs(*columns(scaled))
    with pytest.raises(ValueError, match="unscaled"):
        textbook.product_complement(scaled["group"], scaled["weight"])
    scaled = uneven.assign(group_weight=textbook.scale_weights(uneven["group_weight"]))
    with pytest.raises(ValueError, match="unscaled"):
        textbook.maximise_pairs(*columns(scaled))
