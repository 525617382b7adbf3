"""The implementation of `minimize`. One call of it is called a fit.

`minimize.py` checks the arguments and takes one of two paths. Both return the `MinimizeResult` of
`result.py`, and take their warnings from `advice.py`.

A finite sum whose loss takes no key has exact gradients, and `finite_sum_fit.py` directs its fit:

1. `task.py` standardizes the problem and captures its functions. `plan.py` chooses how to start,
   and how to measure curvature.
2. On large data, `stages.py` runs stages of preconditioned SVRG until `handover.py` stops them.
3. `fit.py` iterates Newton's method on the params as one vector (`coordinates.py`). It gets the
   loss and its derivatives from an evaluator (`evaluator.py`, `out_of_core.py`), which calls the
   functions in `oracles.py`.
4. Under a trace, `derivatives.py` attaches the derivative that `implicit.py` defines.
5. `outcome.py` builds the result.

Any other problem is a stream: it has only stochastic gradients. `stream_fit.py` directs its fit:

1. `stream_run.py` runs `hybrid_newton` and builds the result.
2. `stopping.py` pauses the run at fixed steps to read the optimizer's estimate of the gap f − f*.
3. Once that estimate is small, `confirmation.py` measures the gap on fresh samples.

`autosave.py` saves the stages and the runs on a stream, and `checkpoints.py` saves Newton's method.
Both store the tolerance and the budget as the `Limits` of `limits.py`.
"""
