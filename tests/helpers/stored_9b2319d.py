"""What the files in fixtures/ hold. They were written by the release 9b2319d."""

import jax
import optax
from support import KEY, START, least_squares

import hybrid_optax as hx

OPTIMIZERS = {
    "hybrid_sgd": lambda: hx.hybrid_sgd(optax.linear_schedule(0.2, 0.1, 9), 0.9),
    "storm": lambda: hx.storm(0.1),
    "mars": lambda: hx.mars(0.1),
    "proximal": lambda: optax.chain(optax.sgd(0.1), hx.prox.proximal_step(hx.prox.l1(0.1), 0.1)),
}


def update(tx, state):
    params = START.astype("float32")
    closures = {"grad_fn": lambda x: 2 * x, "same_batch_grad_fn": lambda x: 3 * x}
    return tx.update(params + 1, state, params, **closures)


def objects():
    problem = least_squares(None)

    def make_method(c1):
        return hx.methods.hybrid_dl(problem, epochs=8, batch_size=2, c1=c1)

    results = hx.sweep(make_method, problem, START, KEY, hx.grid(c1=[0.5, 1.0]), 2, 3)
    states = {}
    for name, build in OPTIMIZERS.items():
        states[name] = update(build(), build().init(jax.numpy.asarray(START)))[1]
    return {
        "run": hx.run(make_method(1.0), problem, START, KEY, 3, metrics={"sum": jax.numpy.sum}),
        "sweep": results,
        "best": results.best(),
        "states": states,
    }


def _start(method):
    return hx.start_run(method, least_squares(), START, KEY, 7)


def _proximal_spider():
    spider = hx.methods.spider(least_squares(), num_steps=7, num_stages=3, batch_size=2)
    return _start(hx.methods.proximal(spider, hx.prox.l1(0.05)))


def _proximal_bfloat16():
    method = hx.methods.hybrid_svrg(least_squares(), num_steps=7, num_stages=3, batch_size=2)
    method = hx.methods.proximal(method, hx.prox.l1(0.02))
    return hx.start_run(method, least_squares(), jax.numpy.asarray(START, "bfloat16"), KEY, 7)


MORE_JOBS = {
    "proximal-bfloat16": _proximal_bfloat16,
    "proximal-spider": _proximal_spider,
    "multi-steps": lambda: _start(hx.Method(optax.MultiSteps(hx.hybrid_sgd(0.1, 0.9), 2), 7, 2, 9)),
}
