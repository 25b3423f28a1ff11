"""Reports for a paper, and tables and plots against a named model."""

import re
import shutil
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from markdown_it import MarkdownIt
from results.outcomes import comparison

import pymc_mixbf as mbf
from pymc_mixbf._declare.describing import describe_priors

QUIET = {"random_seed": 7, "progressbar": False}
NAMES = [
    r"50% $x_1$ & {b} #2 \end{tabular}",
    "<script>a|b</script> *c* [d](e) `f` _g_ &amp;",
    '[größe] ~ "β" -- 剂量^2 Ω',
    "new\nline",
]


@pytest.fixture(scope="module")
def result():
    def effect(y):
        pm.Normal("y", pm.Cauchy("delta", 0, 0.5), pm.Exponential("sigma", 2), observed=y)

    def null(y):
        pm.Normal("y", 0, pm.Exponential("sigma", 2), observed=y)

    return mbf.compare([effect, null], [1.0, 0.4, 2, 1.2], model_prior=[1, 99], **QUIET)


def test_a_report_has_the_conclusion_the_table_and_the_methods(result, tmp_path):
    text = result.report(against="null")
    assert text.startswith("**Result.** The data favour 'effect' over 'null' by a Bayes factor of")
    assert "With the model prior, 'null' is the most probable model" in text
    assert "'null' is the most probable" in " ".join(repr(result).split())
    assert re.search(rf"\| effect \| \S+ \| {result.log_bf('effect', 'null'):.3f} \|", text)
    assert "In every model, the priors were: sigma ~ Exponential(lam=2)." in text
    assert "In 'effect': delta ~ Cauchy(alpha=0, beta=0.5)." in text
    assert f"pymc_mixbf {mbf.__version__} and PyMC {pm.__version__}" in text
    assert "(random seed 7)" in text
    result.save(tmp_path / "result.nc", posteriors=False)
    assert mbf.load(tmp_path / "result.nc").report(against="null") == text
    assert mbf.from_trace(result.trace, model_prior=[1, 99]).report(against="null") == text
    with pytest.raises(ValueError, match='"markdown" or "latex"'):
        result.report("word")


def test_a_seed_that_was_not_given_is_reported_and_repeats_the_run():
    def model():
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=3)

    first = mbf.compare([model], progressbar=False)
    seed = int(re.search(r"random seed (\d+)", first.report())[1])
    assert mbf.compare([model], random_seed=seed, progressbar=False).report() == first.report()


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_file_says_what_it_lacks(version):
    text = mbf.load(Path(__file__).parent / "saved" / f"version{version}_pymc5.nc").report()
    assert "**Result.**" in text
    assert "The priors, the version and the seed were not saved" in text


def test_priors_read_as_they_were_written():
    with pm.Model() as model:
        tau = pm.HalfNormal("tau", 2)
        pm.Normal(
            "u", [0, 1.5], 0.3 * pm.math.exp(tau), transform=pm.distributions.transforms.ordered
        )
        pm.Gamma("g", 2, 0.2)
        pm.Truncated("t", pm.Cauchy.dist(0, 1), lower=0)
        pm.StudentT("s", nu=3, mu=np.linspace(0, 1, 50), sigma=pm.Data("scale", 2.5))
        pm.Dirichlet("d", np.ones(3))
        pm.Mixture("m", [0.25, 0.75], [pm.Normal.dist(0, 1), pm.Laplace.dist(1, 2)])
        pm.Normal("w", (-tau) ** 2, mbf.optional("wide", 1, otherwise=0.1))
        pm.ZeroSumNormal("z", 2, shape=3)
        mbf.prior_potential("jeffreys", -pm.math.log(tau))
    assert describe_priors(model) == (
        "tau ~ HalfNormal(sigma=2)",
        "u ~ Normal(mu=[0, 1.5], sigma=0.3 * exp(tau)), in increasing order",
        "g ~ Gamma(alpha=2, beta=0.2)",
        "t ~ TruncatedCauchy(alpha=0, beta=1, lower=0, upper=inf)",
        "s ~ StudentT(nu=3, mu=[50 values from 0 to 1], sigma=2.5)",
        "d ~ Dirichlet(a=1)",
        "m ~ Mixture([0.25, 0.75], Normal(mu=0, sigma=1), Laplace(mu=1, b=2))",
        "w ~ Normal(mu=(-tau) ** 2, sigma=1 with wide, else 0.1)",
        "z ~ ZeroSumNormal(sigma=2, shape=3)",
        "the log prior also has the term jeffreys = -log(tau)",
    )


def awkward():
    values = dict(zip(NAMES, [0, -1, -5000, np.nan], strict=True))
    return comparison(values, [0.1, 0, 1, 1], warnings=(f"Model {NAMES[0]!r}: 5% > k.",))


def test_names_stay_text_in_markdown():
    tokens = MarkdownIt().enable("table").parse(awkward().report())
    inline = [token.children for token in tokens if token.type == "inline"]
    assert {child.type for own in inline for child in own} == {
        "text",
        "strong_open",
        "strong_close",
    }
    cells = ["".join(child.content for child in own) for own in inline]
    assert {" ".join(name.split()) for name in NAMES} <= set(cells)
    assert cells[0].startswith("Unreliable.")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX")
def test_the_latex_compiles(result, tmp_path):
    frame = mbf.datasets.puzzles().rename(columns={"shape": "shape_%"})
    terms = mbf.compare_terms(
        mbf.defaults.Linear("RT ~ `shape_%` * color + (1|ID)"), frame, **QUIET
    )
    body = "\n".join(own.report("latex") for own in (result, awkward(), terms))
    source = f"\\documentclass{{article}}\\begin{{document}}\n{body}\\end{{document}}\n"
    (tmp_path / "paper.tex").write_text(source, encoding="utf-8")
    command = [
        "pdflatex",
        "-halt-on-error",
        "-interaction=nonstopmode",
        "-no-shell-escape",
        "paper",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]


def test_a_report_of_terms_lists_the_default_priors(tmp_path):
    model = mbf.defaults.Linear("RT ~ shape * color + (1|ID)", fixed=0.7)
    result = mbf.compare_terms(model, mbf.datasets.puzzles(), **QUIET)
    text = result.report(against=[])
    assert "| term | log BF |" in text
    assert "| (none) | 0 | 0 | 1 | 0.2 |" in text
    assert re.search(
        r"shape, color, shape:color each ~ normal effects that sum to zero.*?r = 0.7;", text
    )
    result.save(tmp_path / "terms.nc", posteriors=False)
    assert mbf.load(tmp_path / "terms.nc").report(against=[]) == text


def test_tables_and_plots_against_a_named_model():
    plt.switch_backend("agg")
    many = comparison({f"m{i}": -0.5 * i for i in range(64)}, [0.1] * 64)
    table = many.summary(against="m30")
    assert table.loc[["m0", "m30"], "log_bf"].tolist() == [15, 0]
    assert "over 'm30'" in repr(table)
    assert "'m0' over 'm30' by" in many.report(against="m30")
    ax = many.plot(against="m30", top=5)
    assert [label.get_text() for label in ax.get_yticklabels()] == [
        "m0",
        "m1",
        "m2",
        "m3",
        "m4",
        "m30",
    ]
    assert "6 of 64 models" in ax.get_xlabel()
    assert "logarithmic" in ax.get_xlabel()
    assert many.plot().figure.get_figheight() < 8
    assert len(many.plot(top=None).containers) == 64
    assert any(text.get_text().startswith("evidence for 'm0'") for text in many.plot().texts)
    with pytest.raises(KeyError, match="no model named 'null'"):
        many.summary(against="null")
    plt.close("all")
