"""Multilevel models."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from benchmarks.corpus.tables import read, standard


def radon_lkj():
    table = read("radon")
    county, names = pd.factorize(table.county)
    data = {"county": county, "floor": table.floor.values, "y": table.log_radon.values}

    def intercepts(d):
        a = pm.Normal("mu_a", 0, 5) + pm.Exponential("sd_a", 1) * pm.Normal("z", shape=len(names))
        mean = a[d["county"]] + pm.Normal("mu_b", 0, 1) * d["floor"]
        pm.Normal("y", mean, pm.Exponential("sigma", 1), observed=d["y"])

    def slopes(d):
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1, shape=2))
        ab = pm.Deterministic("ab", pt.dot(chol, pm.Normal("z", shape=(2, len(names)))).T)
        a, b = pm.Normal("mu_a", 0, 5) + ab[:, 0], pm.Normal("mu_b", 0, 1) + ab[:, 1]
        pm.Normal(
            "y",
            a[d["county"]] + b[d["county"]] * d["floor"],
            pm.Exponential("sigma", 1),
            observed=d["y"],
        )

    return {"intercepts": intercepts, "slopes": slopes}, data


def sleepstudy_bambi():
    import bambi as bmb

    table = read("sleepstudy")
    return {
        "intercepts": bmb.Model("Reaction ~ Days + (1 | Subject)", table),
        "slopes": bmb.Model("Reaction ~ Days + (Days | Subject)", table),
    }, None


def verbagg_glmm():
    wide = read("verbagg")
    long = wide.melt(["id", "Anger", "Gender"], var_name="item", value_name="y")
    data = {
        "person": pd.factorize(long.id)[0],
        "item": pd.factorize(long.item)[0],
        "x": np.c_[standard(long.Anger.values), (long.Gender == "M").values],
        "y": long.y.values,
    }

    def crossed(k):
        def model(d):
            person = pm.HalfNormal("sd_person", 2) * pm.Normal("z_person", shape=316)
            item = pm.HalfNormal("sd_item", 2) * pm.Normal("z_item", shape=24)
            eta = pm.Normal("a", 0, 1.5) + d["x"][:, :k] @ pm.Normal("b", 0, 1, shape=k)
            pm.Bernoulli("y", logit_p=eta + person[d["person"]] + item[d["item"]], observed=d["y"])

        return model

    return {"anger": crossed(1), "anger_gender": crossed(2)}, data


def football():
    table = read("bundesliga")
    teams = sorted(set(table.HomeTeam))
    home, away = (table[side].map(teams.index).values for side in ("HomeTeam", "AwayTeam"))

    def build(separate):
        with pm.Model(coords={"team": teams}) as model:
            h, a = pm.Data("home_team", home), pm.Data("away_team", away)
            attack = pm.ZeroSumNormal("attack", pm.HalfNormal("sd_attack", 1), dims="team")
            defence = (
                pm.ZeroSumNormal("defence", pm.HalfNormal("sd_defence", 1), dims="team")
                if separate
                else attack
            )
            base, advantage = pm.Normal("base", 0, 1), pm.Normal("advantage", 0, 1)
            pm.Poisson(
                "home", pt.exp(base + advantage + attack[h] - defence[a]), observed=table.HomeGoals
            )
            pm.Poisson("away", pt.exp(base + attack[a] - defence[h]), observed=table.AwayGoals)
        return model

    return {"strength": build(False), "attack_defence": build(True)}, None


def theophylline():
    table = read("theoph").query("Time > 0")
    data = {
        "who": pd.factorize(table.Subject)[0],
        "t": table.Time.values,
        "dose": table.Dose.values,
        "y": table.conc.values,
    }

    def one_compartment(varying):
        def model(d):
            rates = {}
            for name, guess in {"ka": 1.5, "cl": 0.04, "v": 0.5}.items():
                log = pm.Normal(f"log_{name}", np.log(guess), 1)
                if name in varying:
                    log = (
                        log
                        + (pm.HalfNormal(f"sd_{name}", 0.5) * pm.Normal(f"z_{name}", shape=12))[
                            d["who"]
                        ]
                    )
                rates[name] = pt.exp(log)
            ka, v, ke = rates["ka"], rates["v"], rates["cl"] / rates["v"]
            level = d["dose"] * ka / (v * (ka - ke)) * (pt.exp(-ke * d["t"]) - pt.exp(-ka * d["t"]))
            pm.Normal("y", level, pm.HalfNormal("sigma", 1), observed=d["y"])

        return model

    return {
        "common_volume": one_compartment(["ka", "cl"]),
        "all_vary": one_compartment(["ka", "cl", "v"]),
    }, data


def disease_map():
    table = read("lip_cancer")
    w = np.zeros((56, 56), int)
    for i, neighbours in enumerate(table.neighbours):
        w[i, np.array(neighbours.split(), int) - 1] = 1
    scale = np.exp(np.log(np.diag(np.linalg.pinv(np.diag(w.sum(1)) - w))).mean())
    data = {
        "offset": np.log(table.expected.values),
        "x": standard(table.outdoor.values),
        "y": table.cases.values,
    }

    def risk(spatial):
        def model(d):
            effect = pm.Normal("theta", shape=56)
            if spatial:
                rho = pm.Beta("rho", 0.5, 0.5)
                effect = pt.sqrt(1 - rho) * effect + pt.sqrt(rho / scale) * pm.ICAR("phi", W=w)
            eta = (
                pm.Normal("a", 0, 1)
                + pm.Normal("b", 0, 1) * d["x"]
                + pm.HalfNormal("sigma", 1) * effect
            )
            pm.Poisson("y", pt.exp(d["offset"] + eta), observed=d["y"])

        return model

    return {"independent": risk(False), "bym2": risk(True)}, data


def signal_detection():
    """Centred, with the vague precisions of BUGS textbooks. Four trials of each kind."""

    def varying(name):
        return pm.Normal(
            name,
            pm.Normal(f"mu_{name}", 0, tau=0.1),
            tau=pm.Gamma(f"tau_{name}", 0.001, 0.001),
            shape=40,
        )

    def observe(d, c, table):
        pm.Binomial("hits", 4, pm.math.invprobit(d / 2 - c), observed=table.hits)
        pm.Binomial("false_alarms", 4, pm.math.invprobit(-d / 2 - c), observed=table.false_alarms)

    def common_bias(table):
        observe(varying("d"), pm.Normal("c", 0, tau=0.1), table)

    def both_vary(table):
        observe(varying("d"), varying("c"), table)

    return {"common_bias": common_bias, "both_vary": both_vary}, read("heit_rotello")


CASES = {
    f.__name__: f
    for f in (
        radon_lkj,
        sleepstudy_bambi,
        verbagg_glmm,
        football,
        theophylline,
        disease_map,
        signal_detection,
    )
}
