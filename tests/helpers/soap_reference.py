"""The rule of `hybrid_soap` on one vector or matrix, as float64 NumPy without the library."""

import numpy as np


def dot(a, b):
    return np.vdot(a, b).real


class Soap:
    def __init__(self, safety=1.5, interval=None):
        self.safety, self.interval, self.t, self.response = safety, interval, 0, 0.0

    def __call__(self, x, first, second, restart):
        t, u = self.t, first(x)
        w, rate, size = 3 / (t + 3), max(0.01, 1 / (t + 1)), np.linalg.norm(x) / x.size**0.5
        if t == 0:
            self.v, self.previous, self.typical = 0 * u, x, np.linalg.norm(u)
            self.squares, self.covariances = np.zeros(x.shape), [0, 0]
            self.left, self.right = np.eye(len(x)), np.eye(x.shape[-1])
        cut = min(1, 10 * self.typical / np.linalg.norm(u))
        d = cut * (u - first(self.previous)) * (not restart)
        u = cut * u
        rise = (np.linalg.norm(u) / self.typical) ** rate
        self.typical *= rise
        if x.ndim == 2:
            self.learn_bases(u / self.typical, rate)
        new = abs(self.rotated(u / self.typical)) ** 2
        self.squares = np.where(self.squares == 0, new, (1 - rate) * self.squares + rate * new)
        scales = 1 / np.sqrt(self.squares + 1e-8 / x.size) / self.typical

        if t == 0:
            gamma, self.step = 0, 1e-6 * size
        else:
            ru, rv, rd = map(self.rotated, (u, self.v, d))
            vv, dv = dot(rv, scales * rv), dot(rd, scales * rv)
            gamma = 0 if restart else np.clip(-dv / dot(rd, scales * rd), 0, 1)
            self.adapt(dot(ru, scales * rv) / vv, abs(dv) / vv, gamma, w, size, rise)
        self.v = u if restart else (1 - w) * (self.v + gamma * d) + w * u
        self.previous, self.t = x, t + 1
        direction = scales * self.rotated(self.v)
        direction /= np.maximum(1, abs(direction))
        return -self.step * self.left @ direction @ self.right.T

    def rotated(self, array):
        return self.left.T @ array @ self.right

    def learn_bases(self, g, rate):
        samples = zip(self.covariances, (g @ g.T, g.T @ g), strict=True)
        self.covariances = [(1 - rate) * old + rate * new for old, new in samples]
        if bin(self.t).count("1") <= 1 if self.t < self.interval else self.t % self.interval == 0:
            left, right = (np.linalg.eigh(each)[1] for each in self.covariances)
            self.squares = (left.T @ self.left) ** 2 @ self.squares @ (self.right.T @ right) ** 2
            self.left, self.right = left, right

    def adapt(self, trust_ratio, response, gamma, w, size, rise):
        self.response += max(w, 0.1) * (min(response, 4) - self.response)
        if self.response > 2:
            factor = 0.9
        elif self.response < 0.03 * w and trust_ratio > 0:
            factor = min(2, 1 + 10 * w)
        else:
            change = 1.3 * w * (trust_ratio - (1 - gamma / 2) / (1 + self.safety))
            factor = np.exp(np.clip(change, -0.2 * w**0.5, 0.2 * w**0.5))
        self.step *= rise * factor if self.step < 10 * size else min(rise * factor, 1)
