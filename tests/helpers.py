"""Shared data, and references that owe nothing to the code under test."""

import mpmath as mp
import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile import get_mode
from pytensor.compile.mode import Mode
from scipy import optimize, stats

import pymc_softplus as pms

QUIET = {"random_seed": 1, "progressbar": False}
LAPLACE = {"method": "laplace", "draws": 100, **QUIET}
VISITS = "visits ~ gender + age + income + illness + reduced + health"
BACKENDS = [
    pytest.param("numba", marks=pytest.mark.platform),
    "c loop",
    pytest.param("c scalar", marks=pytest.mark.study),
    pytest.param("jax", marks=pytest.mark.study),
]
mp.mp.dps = 420

EXPONENTIAL = pms.Family(
    name="exponential",
    parameters=[pms.Parameter("mu", "exp")],
    support="positive",
    logp=lambda y, mu: -pms.math.log(mu) - y / mu,
    start=lambda sample: {"mu": pms.Estimate(sample.mean(sample.y))},
    mean=lambda mu: mu,
    variance=lambda mu: mu**2,
    logcdf=lambda y, mu: stats.expon.logcdf(y, scale=mu),
    logsf=lambda y, mu: stats.expon.logsf(y, scale=mu),
    quantile=lambda q, mu: stats.expon.ppf(q, scale=mu),
)


def mode(backend):
    if backend.startswith("c"):
        c = Mode("cvm", "fast_run")
        return c.excluding("pymc_softplus_c_loops") if backend == "c scalar" else c
    return get_mode(backend.upper())


def with_gradients(function, columns, backend, fixed=0):
    """Evaluate an elementwise function, and its slope in all but the first ``fixed`` columns."""
    inputs = [pt.dvector() for _ in columns]
    value = function(*inputs)
    outputs = [value, *pt.grad(value.sum(), inputs[fixed:])]
    compiled = pytensor.function(inputs, outputs, mode=mode(backend))
    return np.array(compiled(*(np.array(column, dtype=float) for column in columns)))


def kernels_in(compiled):
    """List how a compiled function runs the package's formulas on arrays."""
    found = []
    for node in compiled.maker.fgraph.toposort():
        if type(node.op).__name__ == "Loop":
            found.append("Loop")
        elif any(x.ndim and set(x.type.shape) != {1} for x in node.inputs) and has_kernel(node.op):
            found.append("scalar")
    return found


def has_kernel(op):
    op = getattr(op, "scalar_op", op)
    inner = op.fgraph.toposort() if hasattr(op, "fgraph") else []
    return type(op).__name__ == "Kernel" or any(has_kernel(node.op) for node in inner)


def exact(function, points, fixed=0):
    """Give the same from mpmath."""
    step, rows = mp.mpf(10) ** -40, []
    for point in points:
        point = [mp.mpf(float(x)) for x in point]
        rows.append([function(*point)])
        for k in range(fixed, len(point)):
            h = step * (abs(point[k]) or 1)
            up, down = ([*point[:k], point[k] + move, *point[k + 1 :]] for move in (h, -h))
            rows[-1].append((function(*up) - function(*down)) / (2 * h))
    return np.array(rows, dtype=float).T


def assert_close(found, expected, points, rtol, floor=1e-290):
    with np.errstate(invalid="ignore"):
        good = (found == expected) | (abs(found - expected) <= rtol * abs(expected) + floor)
    wrong = [(points[k], found[k], expected[k]) for k in np.flatnonzero(~good)]
    assert not wrong, f"{len(wrong)} wrong: {wrong[:6]}"


def mp_softplus(x, a):
    return mp.log1p(mp.exp(a * x)) / a


def softplus(x, a):
    return np.logaddexp(0, a * x) / a


def pooled(fit, name):
    values = fit.idata.posterior[name].to_numpy()
    return values.reshape(-1, *values.shape[2:])


def interval(draws):
    return np.quantile(draws, [0.5, 0.025, 0.975], axis=0).T


def visit_columns(rows):
    numbers = rows[["age", "income", "illness", "reduced", "health"]]
    return np.column_stack([np.ones(len(rows)), rows["gender"] == "male", numbers])


def simulate_mixed(n=400):
    rng = np.random.default_rng(3)
    data = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "z": rng.uniform(0, 6, n),
            "kind": rng.choice(["a", "b", "c"], n),
            "site": rng.integers(15, size=n),
            "time": rng.uniform(1, 3, n),
            "count": rng.integers(1, 3, n),
        },
        index=[f"row {k}" for k in range(n)],
    )
    eta = 4 + data["x"] + 2 * np.sin(data["z"]) + (data["kind"] == "b")
    mu = softplus(eta + rng.normal(0, 0.7, 15)[data["site"]], 1) * data["time"]
    return data.assign(y=rng.negative_binomial(8, 8 / (8 + mu)))


def simulate_counts(n=200, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n).round(2), "g": rng.choice(["a", "b", "c"], n)})
    return data.assign(y=rng.poisson(softplus(3 + data["x"] + (data["g"] == "b"), 2)))


def simulate_terms(n=600):
    rng = np.random.default_rng(4)
    x, u, v, w = rng.uniform(-2, 2, (4, n))
    f, g, time = rng.choice(["a", "b"], n), np.arange(n) % 12, rng.uniform(1, 3, n)
    own = rng.normal(0, [1.5, 0.7], (12, 2))
    own = (own - own.mean(axis=0))[g]
    eta = 14 + np.where(f == "a", x**2, -x) + u * v / 2 + w * (np.sin(v) + own[:, 1]) + own[:, 0]
    data = pd.DataFrame({"x": x, "u": u, "v": v, "w": w, "f": f, "g": g, "time": time})
    data = data.assign(h=np.arange(n) % 5, count=1 + (np.arange(n) < 30), truth=eta * time)
    return data.assign(y=rng.negative_binomial(30, 30 / (30 + data["truth"])))


def assert_exact(target, points):
    """Check that a transported density adds its log Jacobian, and has its own gradient."""
    left_over = [
        target(z)[0]
        - target.density(target.to_model(z))[0]
        - np.linalg.slogdet(optimize.approx_fprime(z, target.to_model, 1e-7))[1]
        for z in points
    ]
    assert np.ptp(left_over) < 1e-3
    for z in points:
        slope = optimize.approx_fprime(z, lambda z: target(z)[0], 1e-7)
        np.testing.assert_allclose(target(z)[1], slope, rtol=1e-3, atol=1e-3)
