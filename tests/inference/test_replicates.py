"""Independent fields with one kernel: their likelihoods add, and a call takes or refuses them."""

import pickle
import warnings
from functools import cache

import jax
import numpy as np
import numpyro
import pytest
import xarray as xr
from numpyro.infer.util import log_density
from scipy.spatial.distance import cdist

import dwjax as dw
from dwjax import cli
from dwjax.inference.checks.checks import check_fit
from tests import cases, dense, dense_points

SHAPE, COUNT = (12, 14), 6
KERNEL = dw.Exponential(rho=3.0, sigma=1.5)
QUICK = {"num_chains": 2, "num_samples": 500, "num_warmup": 150}
NAMES = [f"r{index}" for index in range(COUNT)]


@cache
def draws(count, shape=SHAPE, seed=0):
    root = np.linalg.cholesky(dense.covariance(KERNEL, dw.Grid(shape)))
    noise = np.random.default_rng(seed).normal(size=(count, len(root)))
    return (noise @ root.T).reshape(count, *shape)


def stack(seed=0):
    """Each replicate has its own mean, and a gap of its own size."""
    values = draws(COUNT, seed=seed) + 10.0 * np.arange(COUNT)[:, None, None]
    for index, one in enumerate(values):
        one[index : 2 * index, 3:8] = np.nan
    return values


def labelled():
    """The replicates are along the middle axis, and have names."""
    coords = {"y": 2.0 * np.arange(SHAPE[0]), "x": 2.0 * np.arange(SHAPE[1]), "member": NAMES}
    array = xr.DataArray(stack(), coords, ("member", "y", "x"), name="rain")
    array.x.attrs["units"] = array.y.attrs["units"] = "km"
    return array.transpose("y", "member", "x")


@cache
def fit():
    return dw.fit(dw.DebiasedWhittle(stack(), replicates=0), dw.Exponential())


@cache
def adjustment():
    return dw.adjust(fit(), "C1")


@cache
def posterior():
    return dw.infer(labelled(), dw.Exponential(), replicates="member", **QUICK)


def exact_log_likelihood(values, rho, sigma):
    total = 0.0
    for one in values:
        mask = ~np.isnan(one)
        places = np.argwhere(mask)
        matrix = sigma**2 * np.exp(-cdist(places, places) / rho)
        design = np.full((mask.sum(), 1), mask.sum() ** -0.5)
        total += dense_points.restricted_log_likelihood(matrix, one[mask], design)
    return total


@pytest.mark.parametrize("kind", [dw.DebiasedWhittle, dw.Vecchia])
def test_likelihoods_add_with_their_own_gaps_errors_and_covariates(kind):
    values, generator = stack(), np.random.default_rng(1)
    values[2], values[4, 1:] = np.nan, np.nan  # one has no values, and one fewer than a pattern
    errors, covariate = generator.uniform(0.1, 0.3, (2, *values.shape))
    total = sum(
        kind(dw.Field(values[row], errors=errors[row]), trend=covariate[row]).log_prob(KERNEL)
        for row in (0, 1, 3, 4, 5)
    )
    values, errors, covariate = (np.moveaxis(x, 0, -1) for x in (values, errors, covariate))
    likelihood = kind(dw.Field(values, errors=errors), trend=covariate, replicates=-1)
    assert isinstance(likelihood, kind)
    assert pickle.loads(pickle.dumps(likelihood)).log_prob(KERNEL) == pytest.approx(
        float(total), 1e-10
    )


def test_h_and_j_are_the_sums_of_the_dense_ones():
    grids = [dw.Field(one).grid for one in stack()]
    each = [
        dense.information_and_score_covariance(dw.Exponential, fit().vector, g, degree=0)
        for g in grids
    ]
    information, variability = np.sum(each, axis=0)
    np.testing.assert_allclose(fit().information, information, rtol=1e-4)  # central differences
    error = dense.relative_error(adjustment().score_covariance, variability)
    assert error < 4 * adjustment().standard_error < 0.2


def test_the_posterior_is_near_the_exact_one_and_has_the_units_of_one_field():
    drawn = np.log([posterior().draws["rho"].ravel() / 2, posterior().draws["sigma"].ravel()])
    steps = np.linspace(-4, 4, 9)
    root = np.linalg.cholesky(np.cov(drawn))
    nodes = drawn.mean(1) + np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2) @ root.T
    logs = np.array([exact_log_likelihood(stack(), *np.exp(x)) for x in nodes])
    weights = np.exp(logs - logs.max())
    sds = np.sqrt(np.diag(np.cov(nodes.T, aweights=weights, ddof=0)))
    assert np.all((drawn.std(1) > 0.8 * sds) & (drawn.std(1) < 1.25 * sds))
    # Two estimates whose sds differ by 1.25 differ by 0.75 of the smaller sd, and this is three.
    assert np.all(np.abs(drawn.mean(1) - np.average(nodes, 0, weights)) < 2.25 * sds)
    assert not posterior().warnings
    assert "6 replicates of 12 × 14" in posterior().summary()
    assert "km" in posterior().summary()


def test_each_replicate_is_predicted_from_its_own_values_and_keeps_its_name():
    whole = dw.predict(stack(), fit(), num_draws=2)
    np.testing.assert_allclose(whole.mean[3], dw.predict(stack()[3], fit()).mean, atol=1e-6)
    assert whole.draws.shape == (2, COUNT, *SHAPE)
    with pytest.raises(ValueError, match="predict each by itself"):
        whole.average(np.ones(whole.mean.shape, bool))
    region = np.zeros(SHAPE, bool)
    region[:6] = True
    data = labelled().transpose("y", "x", "member")
    result = dw.predict(data, posterior().fit, region=region, num_draws=2).to_xarray()
    assert result["mean"].dims == data.dims
    assert list(result.member.values) == NAMES
    assert (result["mean"].notnull().values == region[..., None]).all()


def test_a_saved_posterior_remembers_its_replicates(tmp_path):
    posterior().save(tmp_path / "saved.nc")
    loaded = dw.load(tmp_path / "saved.nc")
    assert loaded.summary() == posterior().summary()
    value = loaded.fit.likelihood.log_prob(loaded.fit.kernel)
    assert value == pytest.approx(posterior().fit.log_likelihood)


@pytest.mark.parametrize("in_plate", [False, True])
def test_whittle_field_counts_their_adjusted_likelihood_once(in_plate):
    def model():
        field = dw.WhittleField(KERNEL, dw.Grid(SHAPE), adjustment=adjustment())
        if not in_plate:
            return numpyro.sample("z", field, obs=stack())
        with numpyro.plate("member", COUNT):
            return numpyro.sample("z", field, obs=stack())

    expected = adjustment().log_prob({"rho": 3.0, "sigma": 1.5})
    assert log_density(model, (), {}, {})[0] == pytest.approx(float(expected))


def test_whittle_field_takes_traced_values_and_refuses_another_grid():
    field = dw.WhittleField(KERNEL, dw.Field(stack()).grid, adjustment=adjustment())
    traced = jax.jit(lambda field, values: field.log_prob(values))(field, stack())
    np.testing.assert_allclose(traced, field.log_prob(stack()), atol=0.01)
    assert field.sample(jax.random.key(0)).shape == stack().shape
    for grid in (dw.Grid(SHAPE, 2.0), dw.Field(stack()[3]).grid):
        with pytest.raises(ValueError, match="holds for no other"):
            dw.WhittleField(KERNEL, grid, adjustment=adjustment())
    with pytest.raises(ValueError, match="Leave out `mean`"):
        dw.WhittleField(KERNEL, dw.Grid(SHAPE), adjustment=adjustment(), mean=1.0)


def checked(values, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dw.DwjaxWarning)
        fitted = dw.fit(dw.DebiasedWhittle(values, prewhiten=True, **options), dw.Exponential())
    return " ".join(check_fit(fitted, robust=False)[0])


def test_the_checks_notice_replicates_that_are_unlike_dependent_or_spoilt():
    assert not checked(stack(), replicates=0)
    scaled = stack() * np.array([1, 2] * 3)[:, None, None]
    assert "differ in roughness" in checked(scaled, replicates=0)
    assert "not independent" in checked(stack() + draws(1, seed=5), replicates=0)
    spoilt = stack()
    spoilt[4, 2, 9] += 40
    assert "values[4, 2, 9]" in checked(spoilt, replicates=0)


@pytest.mark.slow
def test_infer_suggests_replicates_for_independent_members_alone():
    with pytest.warns(dw.DwjaxWarning) as caught:
        dw.infer(stack(), dw.Exponential(), adjustment=None, **QUICK)
    assert any("`replicates=0`" in str(warning.message) for warning in caught)
    assert "replicates" not in checked(draws(1, (COUNT, *SHAPE))[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: dw.infer(x, dw.Matern(), replicates="year"), "a number from 0 to 2"),
        (lambda x: dw.infer(x, dw.Matern(), replicates=True), "a number from 0 to 2"),
        (lambda x: dw.infer(x[0, 0], dw.Matern(), replicates=0), "an axis of their own"),
        (lambda x: dw.infer(x, dw.Matern(), replicates=0, family=dw.Poisson()), "no replicates"),
        (lambda x: dw.infer(x, dw.Matern(), replicates=0, adjustment="robust"), "no replicates"),
        (lambda x: dw.adjust(fit(), "robust"), "no replicates"),
        (lambda x: dw.Vecchia(dw.Field(x).to_points(), replicates=0), "not Points"),
        (lambda x: dw.DebiasedWhittle(dw.Fields({"a": x, "b": -x}), replicates=0), "not Fields"),
        (lambda x: dw.DebiasedWhittle(x * (x > 5), replicates=0), "Replicate 0: .* constant"),
        (lambda x: jax.jit(lambda x: dw.DebiasedWhittle(x, replicates=0))(x), "traced"),
        (lambda x: dw.predict(x, fit(), at=[[1.0, 2.0]]), "pass one replicate"),
        (lambda x: dw.goodness_of_fit(fit()), "of one field"),
        (lambda x: dw.plot.variogram(fit()), "takes one field"),
        (lambda x: dw.fill(fit().data), "takes one field"),
    ],
)
def test_what_cannot_take_replicates_says_so(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(stack())


@pytest.mark.slow
@pytest.mark.parametrize("kind", [dw.DebiasedWhittle, dw.Vecchia])
def test_refits_and_simulated_scores_agree_with_the_sandwich(kind):
    fitted = dw.fit(kind(stack(), replicates=0), dw.Exponential())
    sandwich = dw.adjust(fitted, "C1", interpolate=False)

    def simulator(key, kernel):
        return dw.simulate(kernel, dw.Grid(SHAPE), key=key)

    for method, given in [("C1", simulator), ("C2", None)]:
        other = dw.adjust(fitted, method, num_simulations=200, simulator=given, interpolate=False)
        error = np.hypot(other.standard_error, sandwich.standard_error)
        expected = sandwich.covariance
        if kind is dw.Vecchia and method == "C2":  # Refits pay for the means, and H does not.
            expected = np.linalg.inv(fitted.observed_information())
        assert np.abs(np.log(np.diag(other.covariance / expected))).max() < 4 * error


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.parametrize("options", [{"likelihood": "vecchia"}, {"prewhiten": False}])
def test_a_transform_and_a_shared_covariate_survive_saving(options, tmp_path):
    height = np.random.default_rng(2).normal(size=SHAPE)
    values = np.exp((stack() + height * np.arange(COUNT)[:, None, None]) / 10)
    options |= {"trend": {"height": height}, "transform": "log", "replicates": 0}
    dw.infer(values, dw.Exponential(), **options, **QUICK).save(tmp_path / "saved.nc")
    loaded = dw.load(tmp_path / "saved.nc")
    for row in range(COUNT):
        slope = loaded.coefficients[f"height[{row}]"]
        assert abs(slope.mean - row / 10) < 4 * slope.sd
    whole, one = dw.predict(values, loaded.fit), dw.predict(values[4], loaded.fit)
    np.testing.assert_allclose(whole.quantile(0.5)[4], one.quantile(0.5), rtol=1e-6)


@pytest.mark.slow
def test_a_study_resumes_only_with_the_same_gaps(tmp_path):
    def study(values):
        options = {"num_replicates": 2, "replicates": 0, "path": tmp_path / "study.jsonl", **QUICK}
        return dw.calibrate(dw.Exponential(), dw.Field(values).grid, cases.prior(), **options)

    assert np.isfinite(study(stack()).ranks["auto"]["rho"]).all()
    with pytest.raises(ValueError, match="grid"):
        study(stack()[::-1])


@pytest.mark.slow
def test_the_command_line_infers_and_predicts(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(cli, "configure_jax", lambda: None)  # it would outlast the test
    data, saved, filled, figure = (str(tmp_path / x) for x in ("a.nc", "b.nc", "c.nc", "d.png"))
    labelled().to_netcdf(data)
    flags = ["--kernel", "exponential", "--out", saved, "--plot", figure]
    assert cli.main(["infer", data, "--replicates", "member", *flags]) == 0
    assert "6 replicates" in capsys.readouterr().out
    assert cli.main(["predict", saved, "--out", filled, "--plot", figure]) == 0
    with xr.open_dataset(filled) as result:
        assert result["mean"].dims == ("member", "y", "x")  # A file has its map's axes last.
        assert list(result["member"].values) == NAMES
        assert result["mean"].notnull().all()
