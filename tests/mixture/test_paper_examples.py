"""The paper's figures that short runs can check. benchmarks/paper.py makes the long runs."""

from itertools import product

import numpy as np
import pytest
from mixture.checks import QUIET, assert_log_bf, constant

import pymc_mixbf as mbf
from examples import example1_pines, example2_pima
from examples import example3_poisson_birth as example3


def test_example_1_the_papers_way():
    result = example1_pines.paper_way(50_000, **QUIET)
    assert_log_bf(result, "adjusted", "density", np.log(4862.1), mcse_below=0.3)
    assert result.diagnostics["switches"].min() > 50
    assert result.trace["constant_data"]["alpha_prior"].to_numpy().tolist() == [100, 1]
    assert not result.trace["constant_data"]["log_offset"].any()


def test_example_2_has_six_coefficients_in_all():
    options = {"shared": example2_pima.TERMS, "align": False, **QUIET}
    model = mbf.hypermodel(example2_pima.MODELS, example2_pima.DIABETES, **options)
    assert [rv.name for rv in model.free_RVs] == ["alpha", *example2_pima.TERMS]


def test_example_3_exact_values_are_the_papers():
    exact = [row.exact_bf for row in example3.ROWS]
    np.testing.assert_allclose(exact, [1.148, 1.587, 10.239, 0.181], atol=1e-3)


# NUTS and the allocation scheme compile each row anew, so the benchmark has the other three.
@pytest.mark.parametrize(
    ("row", "sampler"),
    [
        *product(example3.ROWS, ["auto", "independence"]),
        *product(example3.ROWS[1:2], ["nuts", "gibbs"]),
    ],
    ids=str,
)
def test_example_3_under_every_sampler(row, sampler):
    result = example3.default_way(row, sampler=sampler, **QUIET)
    assert_log_bf(result, "poisson", "birth", np.log(row.exact_bf), mcse_below=0.05)


def test_example_3_the_papers_way():
    row = example3.ROWS[2]
    result = example3.paper_way(row, 5000, **QUIET)
    assert_log_bf(result, "poisson", "birth", np.log(row.exact_bf), mcse_below=0.05)


def test_balancing_the_toy_case_of_section_3():
    """The weights are constant, so only the plain estimate varies: here, from chain to chain."""
    models, errors = {"one": constant(np.log(50)), "two": constant(0.0)}, []
    for p in np.array([[1.0, 1.0], [1.0, 50.0]]):
        options = {"alpha_prior": p, "chains": 30, "draws": 1500, "tune": 20, **QUIET}
        result = mbf.compare(models, align=False, sampler="gibbs", **options)
        assert result.bf("one", "two") == pytest.approx(50, rel=1e-6)
        shares = (p.sum() + 1) * result.trace["posterior"]["alpha"].mean("draw").to_numpy() - p
        inverse = (shares[:, 1] / p[1]) / (shares[:, 0] / p[0])  # B21, which stays finite
        errors.append(np.sqrt(np.mean((50 * inverse - 1) ** 2)))
    assert errors[1] < 0.3
    assert errors[0] > 3 * errors[1]
