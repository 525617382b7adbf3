"""The rule of `hybrid_newton` as float64 NumPy, with plain squares and a dense Q.

It leaves out what only bad input sets off: frozen and projected params, clipping and the retreat.
Only the random signs come from JAX. The Hessian-vector product is a central difference.
"""

import jax
import numpy as np


def div(above, below, otherwise=0.0):
    return above / below if below > 0 else otherwise


class Start:
    """The strides, on params that may be complex."""

    def __init__(self):
        self.mean = self.magnitude = self.strides = 0.0
        self.longest = self.least_noise = self.calm = 0

    def __call__(self, x, g, s, d, second, noise):
        self.mean = 0.8 * self.mean + 0.2 * g
        self.magnitude = 0.8 * self.magnitude + 0.2 * abs(g)
        trend, pull = self.mean / self.magnitude, g / np.maximum(abs(g), self.magnitude)
        first = (1e-6 * np.linalg.norm(x) or 1e-12) / np.sqrt(len(x))
        strides = np.where(self.strides == 0, first, self.strides)
        d = d * (x != s)
        is_small = np.linalg.norm(strides * d) <= 0.02 * np.linalg.norm(strides * g)
        searching = self.longest == 0 and is_small
        factor = (1 + searching) * np.exp(0.2 * (np.real(trend.conj() * g / abs(g)) - 0.3))
        may_grow = (strides < 16 * np.maximum(abs(s), first)) & (
            abs(second) >= 0.8 * abs(second - d)
        )
        self.strides = strides * np.where(may_grow, factor, np.minimum(factor, 1))
        self.calm += 1
        if searching or self.strides.max() >= 3 * self.longest:
            self.longest, self.calm = (not searching) * self.strides.max(), 0
        if 3 * noise < self.least_noise or self.least_noise == 0 < noise:
            self.least_noise, self.calm = noise, 0
        return -self.strides * (trend + pull) / 2


class Newton:
    def __init__(self, safety=0.1, probe_length=1.0):
        self.safety, self.probe_length, self.t = safety, probe_length, 0
        self.x64 = jax.config.jax_enable_x64
        self.epsilon = np.finfo("f8" if self.x64 else "f4").eps.item()
        self.V = self.N = self.N2 = self.R = self.eigenvalue = self.eta = self.radius = 0.0
        self.recent = self.L = self.curvature = self.kept = self.mean_noise = self.square_noise = (
            0.0
        )
        self.start, self.early, self.parts = Start(), True, {}

    def __call__(self, x, first, second, restart):
        if self.t == 0:
            self.has_imag = np.imag(x) != 0

        def real(z):
            return np.r_[np.real(z), np.imag(z)[self.has_imag]]

        def back(r):
            z = np.array(r[: len(x)], x.dtype)
            if self.has_imag.any():
                z[self.has_imag] += 1j * r[len(x) :]
            return z

        self.real, self.back = real, back
        return back(self.step(real(x), real(first(x)), lambda r: real(second(back(r))), restart))

    def root(self):
        """Q as it is applied."""
        if len(self.Q) <= 512:
            return self.Q
        return np.diag(np.diag(self.Q) / np.diag(self.Q).clip(1 / np.e, np.e))

    def square(self, vector):
        return np.sum((self.root() @ vector) ** 2)

    def smooth(self):
        return min(1, div(max(self.kept, 0), 0.3 * self.curvature, 1))

    def step(self, x, u, grad, restart):
        t, size = self.t, len(x)
        if t == 0:
            self.Q, self.previous, restart = np.eye(size), x, True
            self.v, self.velocity, self.bias, self.mismatch = np.zeros((4, size))
        self.share = max(3 / (t + 3), min(div(self.V, self.N, 1), 0.03))
        if self.early:
            self.share = 0.5 if self.start.longest else 0.99
        with jax.enable_x64(self.x64):
            key = jax.random.fold_in(jax.random.key(0), t)
            key = jax.random.split(key, 1)[0]
            z = np.asarray(jax.random.rademacher(key, (size,)), float)
            if size > 512:
                z = 2.0 * np.unpackbits(jax.random.bits(key, (-(-size // 8),), "u1"))[:size] - 1
        along = self.probe_length * z @ self.root()
        product = (grad(x + along) - grad(x - along)) / (2 * self.probe_length) * (not restart)
        s, d = x - self.previous, (grad(x) - grad(self.previous)) * (not restart)

        move = div((self.velocity @ s) ** 2, self.square(self.velocity))
        change, work = self.square(d), abs(d @ s)
        L = div(change, work)
        f = min(1, div(1, L * self.eta, 1))
        newest = u * self.cut(self.square(u), self.N and self.N + self.square(self.v))
        scales = np.linalg.norm(self.root(), axis=0)
        typical = np.sqrt(max(self.square(grad(x)), self.N) / size)
        is_steady = (abs(d) <= 0.01 * abs(grad(x))) & ((d != 0) | (product == 0))
        is_flat = ~is_steady & (scales * abs(grad(x)) < self.epsilon**0.25 * typical)
        w, innovation = self.estimate(u, grad(x), f * d, restart)
        length = np.sqrt(self.square(innovation))
        self.learn(z, product, innovation, is_flat)
        self.previous, self.t = x, t + 1
        if self.early:
            return self.stride(x, newest, s, d, grad(x))
        shrink = np.minimum(1, scales / np.linalg.norm(self.root(), axis=0)) ** 2
        self.parts |= {
            "discounted": (shrink < 1)[abs(self.v) > abs(u)].any(),
            "flat": is_flat.any(),
        }
        self.v = np.where(abs(self.v) > abs(u), shrink * self.v, self.v)

        if move > 0:
            short, long = (0.1, self.share) if self.L else (1, 1)
            curvature = min(work / move, L)
            self.recent += short * (f * L - self.recent)
            self.L += long * (f * L - self.L)
            self.kept += long * (np.sign(d @ s) * f * curvature - self.kept)
            admitted = min(curvature, f * curvature + 10 * self.curvature / long)
            self.curvature += long * (admitted - self.curvature)
        self.mean_noise += max(self.share, 0.03) * (length - self.mean_noise)
        self.square_noise += max(self.share, 0.03) * (length**2 - self.square_noise)
        self.parts |= {"trusted": f < 1}
        return self.descend(w)

    def stride(self, x, g, s, d, second):
        self.v, noise = g, np.sqrt(self.N)
        update = self.real(self.start(*map(self.back, (x, g, s, d, second)), noise))
        if self.start.calm >= 40:
            self.early, self.mean_noise, self.square_noise = False, noise, self.N
            self.radius = 0.3 * abs(g * update).sum() / np.sqrt(self.square(g))
        return update

    def cut(self, square, usual):
        return min(1, div(9 * self.t * usual, square, 1)) ** 0.5 if usual > 0 else 1

    def estimate(self, u, second, d, restart):
        t, smooth, mismatch = self.t, self.smooth(), second - u
        gain = 1 if self.early else min(1, div(self.V + 0.36 * self.square(d), self.N, 1))
        w = 1 if restart else min(1, max(gain, (4 - 3 * smooth) / (t + 1)))
        agree = not self.early and self.square(self.mismatch) <= 9 * self.N2 * self.share / 2
        fresh = u + agree * min(div(self.N, self.N2, 1), 0.5) * mismatch
        mismatch = mismatch * self.cut(self.square(mismatch), self.N2)
        self.N2 += self.share * (self.square(mismatch) - self.N2)

        carried = u if restart else self.v + d * (self.kept >= 0)
        innovation = 0 * u if restart else fresh - carried
        kept = self.cut(self.square(innovation), self.N and self.N + self.square(self.v))
        innovation, memory, before = kept * innovation, min(3 * w, 0.3), self.N
        self.v = carried + w * innovation
        self.N += self.share * (self.square(innovation) - self.N)
        if not self.early:
            self.bias = self.bias + memory * (innovation - self.bias)
            self.mismatch = self.mismatch + self.share * (mismatch - self.mismatch)
        self.V = w * max(1 - w, 0.5) * (self.N if self.early else before)
        is_biased = self.square(self.bias) > 9 * self.N * memory / 2
        self.V = max(self.V, is_biased * self.square(self.bias))
        self.parts = {"biased": is_biased, "cut": kept < 1, "pooled": agree, "kinks": smooth < 1}
        return w, innovation

    def learn(self, z, product, innovation, is_flat):
        size, share, root = len(z), self.share, self.root()
        if size <= 512:
            jitter = 1 + 16 * self.epsilon**0.5 * z[::-1]
            product, innovation = jitter * product, jitter * innovation
        response = root @ product
        response *= self.cut(response @ response, self.R)
        self.R += (1 if self.early else share) * (response @ response - self.R)
        self.eigenvalue += share * (z @ response / size - self.eigenvalue)
        samples = np.array(
            [div(0.7, self.R) ** 0.5 * response, div(0.3, self.N) ** 0.5 * root @ innovation]
        )
        seen = ~is_flat
        if not samples[:, seen].any():
            return
        squares = seen.sum() * np.sum(samples**2, axis=0)
        if size > 512:
            squares *= (np.diag(self.Q) / np.diag(root)) ** 2
            scales = (1 - share + share * squares / squares[seen].mean()) ** -0.25
            self.Q = self.Q * np.where(seen, scales / np.exp(np.log(scales[seen]).mean()), 1)
            return
        scales = np.where(seen, (1 - share + share * squares) ** -0.25, 1)
        self.Q = np.diag(scales) @ self.Q
        rate = 0 if self.early else min(1 / (3 * size), 0.05, 3 * share)
        for sample in seen.sum() ** 0.5 * samples * scales:
            values, vectors = np.linalg.eigh(np.eye(size) + rate * np.outer(sample, sample))
            self.Q = vectors * values**-0.5 @ vectors.T @ self.Q
        self.Q[seen] /= np.linalg.det(self.Q) ** (1 / seen.sum())

    def descend(self, w):
        momentum = np.clip(1 - 2 * div(self.curvature, self.recent, 1), 0, 0.8)
        self.velocity = momentum * self.velocity + (1 - momentum) * self.v
        root, speed = self.root(), np.sqrt(self.square(self.velocity))
        direction = root @ self.velocity @ root
        L, smooth, matched = max(self.recent, self.L), self.smooth(), div(w, self.curvature)
        evenness = div(self.mean_noise**2, self.square_noise, 1)
        bold = evenness**2 * min(40 * matched * L, 1 + momentum / 2)
        stable = smooth**2 * div(self.safety + bold, L, np.inf) + (1 - smooth) * matched
        within = (1.2 if self.square(self.v) > 1.5**2 * self.V else 1.02) * self.radius / speed
        self.eta = min(stable, within)
        self.radius = max(0.98 * self.radius, self.eta * speed)
        self.parts |= {"momentum": momentum > 0, "stable": stable < within}
        return -self.eta * direction
