"""One model that uses every built-in operation, family and kind of parameter."""

import numpy as np

import bayeskit as bk
from bayeskit.language import functions

ROWS = 7


def everything():
    rng = np.random.default_rng(0)
    m = bk.Model("everything")
    g, h = m.factor("g"), m.factor("h", levels=["u", "v", "w"])
    k = m.dim("k", ["p", "q", "r"])
    x, n, position = m.data("x", lower=0), m.data("n"), m.data("position")
    X, level = m.data("X", shape=(m.rows, k)), m.data("level", by=g)
    data = {"g": list("abcdabc"), "h": list("uvwuvwu"), "x": rng.uniform(0.5, 2, ROWS), "n": np.full(ROWS, 9)}
    data |= {"position": [0, 1, 2, 0, 1, 2, 0], "X": rng.normal(size=(ROWS, 3)), "level": [1, 2, 3, 4, 1, 2, 3]}

    mu, s, p = m.param("mu", bk.Cauchy(0, 1)), m.param("s", bk.HalfStudentT(3, 1)), m.param("p", bk.Beta(2, 3))
    b = m.param("b", bk.Normal([1, 2, 3], s), shape=k)
    tau = m.param("tau", bk.HalfCauchy(2), shape=k)
    a = m.param("a", bk.Normal(b, tau), by=g, shape=k)
    table = m.param("table", bk.Logistic(0, 1), shape=(g, h))
    shares = m.param("shares", bk.Dirichlet(2), shape=k)
    by_level = m.param("by_level", bk.Dirichlet(tau), by=g)
    cuts = m.param("cuts", bk.Normal(0, 2), shape=3, ordered=True)
    sizes = m.param("sizes", bk.Exponential(1), shape=3, ordered=True)
    R, L = m.param("R", bk.LKJCorr(1 + s), shape=k), m.param("L", bk.LKJCorrCholesky(1 + s), shape=4)
    S = m.param("S", bk.InvWishart(5 + s, np.eye(3)))
    effects = m.param("effects", bk.MultiNormal(b, bk.quad_form_diag(R, tau)), by=g)
    m.param("spread", bk.MultiNormalCholesky(0, bk.diag_pre_multiply([1, 2, 3, 4], L)))
    m.param("inside", bk.Uniform(mu, mu + s))
    m.param("cut", bk.Normal(mu, s), lower=-1, upper=2)
    m.param("half_cut", bk.HalfNormal(s), upper=3, shape=2)
    m.param("below", bk.DoubleExponential(level, s), upper=level, by=g)
    m.param("tail", bk.Pareto(s, 3))
    free = m.param("free", bk.Flat())
    m.param("rate", bk.Gamma(2, bk.exp(free)))

    small = m.define("small", bk.inv_logit(mu * x))
    eta = sum(
        getattr(bk, name)(small)
        for name in functions.__all__
        if "each element" in getattr(bk, name).__doc__ and name[:2] != "fm"
    )
    eta += bk.fmin(x, s) - bk.fmax(small, p) + bk.where(x > 1, mu, -small) + (small <= p) / 2 + abs(mu - x) ** p
    eta += X @ b / x / s + 2**small - bk.exp(a[g, "q"]) * a[g][:, 0] + table[g, h] + effects[g, 2] + b[position]
    eta += bk.sum(X * a[g], axis=1) + level[g] * bk.sum(a, axis=0)[1] + by_level[g, 0] + (b @ a.T)[g] + a[1] @ b
    eta += bk.sum(bk.outer(b, sizes) @ S) + bk.mean(a) + bk.sd(b) + bk.min(b) * bk.max(tau) + bk.log_sum_exp(b[1:])
    eta += bk.cumulative_sum(b)[-1] + bk.softmax(b)[0] + bk.diagonal(bk.cholesky_decompose(S + bk.diag_matrix(tau)))[1]
    eta += bk.stack([x, small, 1]) @ [mu, s, 2] + np.arange(30.0) @ bk.exp(-s * np.arange(30.0)) + n / 2
    eta = m.define("eta", bk.tanh(eta / 400), report=False)
    m.define("contrast", b["p"] - b["q"])
    m.define("x_mean", bk.mean(x))
    m.generate("new", bk.Normal(b, tau))

    positive, count, rate = rng.uniform(0.5, 2, ROWS), rng.integers(0, 9, ROWS), bk.exp(eta)
    outcomes = {
        "normal": (bk.Normal(eta, s), positive),
        "student": (bk.StudentT(2 + s, eta, x), positive),
        "half": (bk.HalfNormal(rate), positive),
        "lognormal": (bk.LogNormal(eta, s), positive),
        "inv_gamma": (bk.InvGamma(2 + s, rate), positive),
        "weibull": (bk.Weibull(1 + s, rate), positive),
        "bernoulli": (bk.Bernoulli(bk.inv_logit(eta)), count % 2),
        "binomial": (bk.Binomial(n, bk.inv_logit(eta)), count),
        "beta_binomial": (bk.BetaBinomial(n + 1, rate, s), count),
        "poisson": (bk.Poisson(rate), count),
        "nb": (bk.NegBinomial(rate, 1 + s), count),
        "nb2": (bk.NegBinomial2(rate, 1 + s), count),
        "categorical": (bk.Categorical(shares), 1 + count % 3),
        "categorical_by_row": (bk.Categorical(by_level[g]), 1 + count % 3),
        "ordinal": (bk.OrderedLogistic(eta, cuts), 1 + count % 4),
        "ordinal_constant": (bk.OrderedLogistic(mu, cuts), 1 + count % 4),
        "mixture": (bk.Mixture(shares, [bk.Normal(eta, s), bk.Normal(0, x), bk.Normal(mu, 2)]), positive),
        "mixed": (bk.Mixture(p, [bk.HalfNormal(s), bk.Gamma(2, rate)]), positive),
        "inflated": (bk.Mixture(small, [bk.Poisson(s), bk.Poisson(rate)]), count),
        "vectors": (bk.MultiNormal(a[g], S), rng.normal(size=(ROWS, 3))),
        "matrix": (bk.Poisson(bk.exp(bk.tanh(X * b))), rng.integers(0, 4, (ROWS, 3))),
        "joint": (bk.MultiNormal(eta, bk.diag_matrix(x) + s), positive),
    }
    for name, (law, values) in outcomes.items():
        m.observe(name, law)
        data[name] = values
    m.observe("truncated", bk.Normal(eta, 1 + s), lower=0.1 * x, upper=9)
    m.observe("truncated_count", bk.Poisson(rate), lower=1)
    m.observe("per_level", bk.Normal(a[:, 0], 1), by=g)
    m.observe("single", bk.Normal(mu, 1), shape=())
    return m, data | {"truncated": positive, "truncated_count": count + 1, "per_level": [1, 2, 3, 4], "single": 0.5}
