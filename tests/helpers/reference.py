"""The papers' rules as float64 NumPy, written without the library.

Call a rule with the point, the two gradient functions of the step
and whether it restarts, and it returns the transformation's output.
"""

import numpy as np


class Recursive:
    def __init__(self, beta, same_batch=False):
        self.beta = beta if callable(beta) else lambda t: beta
        self.same_batch, self.t = same_batch, 0

    def __call__(self, x, first, second, restart, unbiased=None):
        u = first(x) if unbiased is None else unbiased
        grad, beta = first if self.same_batch else second, self.beta(self.t)
        if restart or self.t == 0:
            self.v = u
        else:
            self.v = beta * (self.v + grad(x) - grad(self.previous)) + (1 - beta) * u
        self.previous, self.t = x, self.t + 1
        return self.v


class Svrg:
    snapshot = None

    def __call__(self, x, first, second, restart):
        if restart or self.snapshot is None:
            self.snapshot, self.gradient = x, first(x)
        return self.gradient + first(x) - first(self.snapshot)


class HybridSvrg:
    def __init__(self, beta):
        self.svrg, self.hybrid = Svrg(), Recursive(beta)

    def __call__(self, *step):
        return self.hybrid(*step, unbiased=self.svrg(*step))


class Storm:
    def __init__(self, k, c, w):
        self.k, self.total, self.eta = k, w, 0.0
        self.estimate = Recursive(lambda t: 1 - min(1, c * self.eta**2), same_batch=True)

    def __call__(self, x, first, second, restart):
        v = self.estimate(x, first, second, restart)
        self.total += np.sum(np.abs(first(x)) ** 2)
        self.eta = self.k / self.total ** (1 / 3)
        return -self.eta * v


class Mars:
    def __init__(self, rate, approximate, decay=0.0, b1=0.95, b2=0.99, gamma=0.025):
        vars(self).update(locals(), m=0, v=0, t=0)

    def __call__(self, x, first, second, restart):
        g = c = first(x)
        if self.t and not restart:
            earlier = self.last_g if self.approximate else first(self.last_x)
            c = g + self.gamma * self.b1 / (1 - self.b1) * (g - earlier)
        c = c / max(1, np.linalg.norm(c))
        self.last_g, self.last_x, self.t = g, x, self.t + 1
        self.m = self.b1 * self.m + (1 - self.b1) * c
        self.v = self.b2 * self.v + (1 - self.b2) * np.abs(c) ** 2
        m, v = self.m / (1 - self.b1**self.t), self.v / (1 - self.b2**self.t)
        return -self.rate * (m / (np.sqrt(v) + 1e-8) + self.decay * x)


class Untuned:
    """The rule of `hybrid_sgd()`, with plain squares where the library keeps roots."""

    def __init__(self, beta=None, safety=0.3):
        self.beta, self.safety = beta, safety
        self.t, self.eta, self.found, self.asked, self.previous = 0, 0.0, False, 0.0, None
        self.age = -1
        self.secants = np.zeros((2, 3))  # Recent and lasting means of f·a, f²·q and a.
        self.u_square = self.u_mean = self.u_recent_square = self.d_square = 0.0

    def __call__(self, x, first, second, restart):
        norm, t, u, old = np.linalg.norm, self.t, first(x), self.eta
        fresh = restart or t == 0
        s, d = (0 * x, 0 * x) if fresh else (x - self.previous, second(x) - second(self.previous))
        change, f = norm(d[s != 0]), 1.0
        if self.found and self.beta is None and change > 0:
            f = min(1, 7 / 6 * self.safety * norm(s) / (old * change))
        stale = self.u_square > 25 * self.u_recent_square
        self.age = (self.age + 1) * (0.97 if stale else 1)
        long, aged = (max(3 / (steps + 3), 2**-16) for steps in (t, self.age))
        if s.any():
            a = abs(np.vdot(d, s).real) / norm(s) ** 2
            shares = np.array([[0.1], [long]]) if self.found else 1
            self.secants += shares * ([f * a, (f * change / norm(s)) ** 2, a] - self.secants)
        self.u_square += aged * (norm(u) ** 2 - self.u_square)
        self.u_mean += max(aged, 0.03) * (norm(u) - self.u_mean)
        self.u_recent_square += max(aged, 0.03) * (norm(u) ** 2 - self.u_recent_square)
        self.d_square += 0.1 * (f * change**2 - self.d_square)

        trusted, square, curvature = self.secants.T
        kept = trusted[1] / curvature[1] if curvature[1] else 1
        smooth, needed = min(1, 5 * kept), min(1, 0.3 * np.sqrt(self.d_square / self.u_square))
        w = np.clip(max(kept, 4 * (1 - smooth)) * 2 / (self.age + 2), needed, 1)
        w = w if self.beta is None else 1 - self.beta
        self.v = u if fresh else (1 - w) * (self.v + f * d) + w * u

        stable, floor = np.inf, 0
        if curvature.any():
            evenness = self.u_mean**2 / self.u_recent_square
            stable = self.safety * min(*trusted / square, evenness**2 / curvature.max())
            floor = min(
                2 / 3 * self.safety / curvature.max(), norm(x) / np.sqrt((t + 1) * self.u_square)
            )
            floor *= smooth**2 * min(1, w / needed)
        wanted = old * (1.1 if self.found else 3)
        if old == 0:
            wanted = (1e-6 * norm(x) or 1e-12) / norm(self.v)
        elif wanted * norm(self.v) > (1e7 * norm(s) or 0.1 * norm(x) or 1e-3):
            wanted = old
        self.eta = min(wanted, max(stable, floor))
        self.found |= self.eta < wanted or change > 0.02 * norm(self.v)

        mu = min(0.9, 1 - min(1, stable / self.eta) ** 4)
        update = -self.eta * (1 - mu) * self.v
        if s.any():
            update = update + mu * min(1, self.eta / old) * min(1, self.asked / norm(s)) * s
        self.previous, self.t, self.asked = x, t + 1, norm(update)
        self.parts = {
            "trusted": f,
            "momentum": mu,
            "smooth": smooth,
            "raised": w == needed,
            "stale": stale,
        }
        return update


def averaging(t):
    return 1 - 2 / (t + 2)


def plain(x, first, second, restart):
    return first(x)


def scaled(rule, factor):
    return lambda *step: factor * rule(*step)


def constant_step(smoothness, num_steps, beta, rho):
    memory = sum(beta ** (2 * k) for k in range(1, num_steps))
    return 2 / (smoothness * (1 + np.sqrt(1 + 4 * rho * memory)))


def increasing_steps(smoothness, num_steps, beta, rho):
    steps = np.zeros(num_steps)
    for t in reversed(range(num_steps)):
        ahead = beta ** (2.0 * np.arange(1, num_steps - t)) @ steps[t + 1 :]
        steps[t] = 1 / (smoothness + rho * smoothness**2 * ahead)
    return steps
