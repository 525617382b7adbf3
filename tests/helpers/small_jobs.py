"""The jobs that the tests of checkpoints save and restore."""

import numpy as np
from support import KEY, START, least_squares

import hybrid_optax as hx


def make_method(c1=1.0, num_steps=20, **options):
    return hx.methods.hybrid_dl(
        least_squares(),
        num_steps=num_steps,
        num_stages=3,
        batch_size=2,
        init_batch_size=9,
        c1=c1,
        **options,
    )


def start_run(method=None, problem=None, params=START, key=KEY):
    return hx.start_run(method or make_method(), problem or least_squares(), params, key, 7)


def start_sweep(values=(0.5, 1.0, 2.0)):
    return hx.start_sweep(make_method, least_squares(), START, KEY, hx.grid(c1=values), 2, 7)


JOBS = {"run": start_run, "sweep": start_sweep}


def large_job():
    problem = hx.finite_sum(lambda x, a: a.mean() * (x @ x), np.ones(3))
    method = hx.methods.sgd(problem, num_steps=4, step_size=0.1)
    return hx.start_run(method, problem, np.random.default_rng(0).random(50_000), KEY)
