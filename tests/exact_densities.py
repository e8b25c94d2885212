"""Each family's log-density in mpmath, written from its textbook form."""

import mpmath as mp


def nb(y, mu, alpha):
    gammas = mp.loggamma(y + alpha) - mp.loggamma(alpha) - mp.loggamma(y + 1) if y else 0
    return gammas - y * mp.log1p(alpha / mu) - alpha * mp.log1p(mu / alpha)


def poisson(y, mu):
    return y * mp.log(mu) - mu - mp.loggamma(y + 1)


def hurdle(count, y, psi):
    return mp.log(1 - psi) if y == 0 else mp.log(psi) + count(y) - mp.log(-mp.expm1(count(0)))


def hurdle_nb(y, mu, alpha, psi):
    return hurdle(lambda k: nb(k, mu, alpha), y, psi)


def inflated(count, y, psi):
    return mp.log1p(psi * mp.expm1(count(0))) if y == 0 else mp.log(psi) + count(y)


def pareto(y, sigma, xi):
    return -mp.log(sigma) - ((1 + 1 / xi) * mp.log1p(xi * y / sigma) if xi else y / sigma)


def student(y, mu, sigma, nu):
    constant = mp.loggamma((nu + 1) / 2) - mp.loggamma(nu / 2) - mp.log(nu * mp.pi * sigma**2) / 2
    return constant - (nu + 1) / 2 * mp.log1p(((y - mu) / sigma) ** 2 / nu)


def normal(y, mu, sigma):
    return -(((y - mu) / sigma) ** 2) / 2 - mp.log(sigma * mp.sqrt(2 * mp.pi))


def gamma(y, mu, alpha):
    return alpha * (mp.log(alpha * y / mu) - y / mu) - mp.log(y) - mp.loggamma(alpha)


def binomial(y, p, n=40):
    return mp.log(mp.binomial(n, y)) + y * mp.log(p) + (n - y) * mp.log1p(-p)


def beta(y, mu, phi):
    a, b = mu * phi, (1 - mu) * phi
    return (a - 1) * mp.log(y) + (b - 1) * mp.log1p(-y) - mp.log(mp.beta(a, b))


def weibull(y, mu, alpha):
    hazard = (y / mu * mp.gamma(1 + 1 / alpha)) ** alpha
    return mp.log(alpha / y * hazard) - hazard


def tweedie(y, mu, phi, p):
    rate, shape = mu ** (2 - p) / phi / (2 - p), (2 - p) / (p - 1)
    with mp.workdps(70):
        terms = (poisson(j, rate) + gamma(y, j * mu / rate, j * shape) for j in range(1, 130))
        return mp.log(mp.fsum(map(mp.exp, terms))) if y else -rate


def sinh_arcsinh(y, mu, sigma, nu, tau):
    z = (y - mu) / sigma
    w = tau * mp.asinh(z) - nu
    return normal(mp.sinh(w), 0, 1) + mp.log(tau * mp.cosh(w) / sigma / mp.sqrt(1 + z**2))


def extreme(y, mu, sigma, xi):
    t = mp.log1p(xi * (y - mu) / sigma) / xi if xi else (y - mu) / sigma
    return -mp.log(sigma) - (1 + xi) * t - mp.exp(-t)
