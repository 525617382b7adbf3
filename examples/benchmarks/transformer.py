"""The untuned hybrids against tuned AdamW, on a character-level transformer in Flax.

The text is the language reference that Python ships as `pydoc_data.topics`. Every tenth topic is
held out.
"""

import time
from pydoc_data.topics import topics
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import hybrid_optax as hx
from benchmarks.harness import Command, infinite_if_nan, print_head, print_row

CONTEXT, WIDTH, LAYERS, HEADS, LETTERS = 64, 64, 2, 4, 128
BATCH_SIZE, SECOND_BATCH_SIZE = 32, 4


class Transformer(nn.Module):
    @nn.compact
    def __call__(self, letters: jax.Array) -> jax.Array:
        x = nn.Embed(LETTERS, WIDTH)(letters) + nn.Embed(CONTEXT, WIDTH)(jnp.arange(CONTEXT))
        for _ in range(LAYERS):
            attention = nn.MultiHeadDotProductAttention(HEADS)
            x += attention(nn.LayerNorm()(x), mask=nn.make_causal_mask(letters))
            x += nn.Dense(WIDTH)(nn.gelu(nn.Dense(4 * WIDTH)(nn.LayerNorm()(x))))
        return nn.Dense(LETTERS)(nn.LayerNorm()(x))


def loss(params: optax.Params, windows: jax.Array) -> jax.Array:
    logits = Transformer().apply(params, windows[:, :-1])
    return optax.softmax_cross_entropy_with_integer_labels(logits, windows[:, 1:]).mean()


def draw(held_out: bool, shape: tuple[int, ...]) -> np.ndarray:
    chosen = [
        text for i, text in enumerate(sorted(set(topics.values()))) if (i % 10 == 0) == held_out
    ]
    letters = np.frombuffer("\n".join(chosen).encode("ascii", "replace"), np.uint8)
    starts = np.random.default_rng(0).integers(len(letters) - CONTEXT, size=(*shape, 1))
    return letters[starts + np.arange(CONTEXT + 1)]


class Training(NamedTuple):
    steps: int
    seconds: float
    training: float
    held_out: float


def train(
    tx: optax.GradientTransformation, steps: int, second: int = 0, size: int = BATCH_SIZE
) -> Training:
    """Without a `second` batch, the closure uses the first."""

    @jax.jit
    def step(params: optax.Params, state: optax.OptState, batch: jax.Array) -> optax.OptState:
        first, rest = batch[:size], batch[size:] if second else batch
        grads = jax.grad(loss)(params, first)
        updates, state = tx.update(grads, state, params, grad_fn=lambda p: jax.grad(loss)(p, rest))
        return optax.apply_updates(params, updates), state

    batches = draw(False, (steps, size + second))
    params = jax.jit(Transformer().init)(jax.random.key(0), batches[0, :, :-1])
    state = tx.init(params)
    jax.block_until_ready(step(params, state, batches[0]))
    start = time.perf_counter()
    for batch in batches:
        params, state = jax.block_until_ready(step(params, state, batch))
    seconds = time.perf_counter() - start
    losses = (float(jax.jit(loss)(params, draw(held_out, (512,)))) for held_out in (False, True))
    return Training(steps, seconds, *losses)


def schedule(rate: float, steps: int) -> optax.Schedule:
    """With the warm-up and linear decay that are usual for a transformer."""
    warm = steps // 20
    phases = [optax.linear_schedule(0, rate, warm), optax.linear_schedule(rate, 0, steps - warm)]
    return optax.join_schedules(phases, [warm])


def adamw(rate: float, steps: int) -> optax.GradientTransformation:
    step = optax.adamw(schedule(rate, steps), weight_decay=0.01)
    return optax.chain(optax.clip_by_global_norm(1.0), step)


def report(name: str, outcome: Training) -> Training:
    steps, seconds, *losses = outcome
    print_row(name, steps, f"{seconds:.0f}", *(f"{each:.3f}" for each in losses))
    return outcome


# At this precision, XLA can merge the closure's gradient at the params with the step's own.
@jax.default_matmul_precision("highest")
def transformer(command: Command) -> None:
    """The hybrids beside tuned AdamW. Run nothing else, since one comparison is at equal time."""
    command.add_argument("--gradients", type=int, default=48_000, help="each on one window")
    command.add_argument("--rates", nargs="+", type=float, default=[0.003, 0.01, 0.03, 0.1])
    command.add_argument("--batch-size", type=int, default=BATCH_SIZE, help="of AdamW")
    args = command.parse()
    size, steps = args.batch_size, args.gradients // args.batch_size
    hybrid_steps = args.gradients // (BATCH_SIZE + 2 * SECOND_BATCH_SIZE)

    print_head("Optimizer", "Steps", "Seconds", "Training loss", "Held-out loss")
    soap = report("hybrid_soap()", train(hx.hybrid_soap(), steps, size=size // 2))
    report("hybrid_sgd()", train(hx.hybrid_sgd(), hybrid_steps, SECOND_BATCH_SIZE))
    rivals = {
        rate: report(f"AdamW, {rate}", train(adamw(rate, steps), steps, size=size))
        for rate in args.rates
    }
    best = min(rivals, key=lambda rate: infinite_if_nan(rivals[rate].training))
    chained = optax.chain(hx.scale_by_hybrid(), adamw(best, hybrid_steps))
    report(f"scale_by_hybrid() into AdamW, {best}", train(chained, hybrid_steps, SECOND_BATCH_SIZE))
    mars = hx.mars(schedule(best, hybrid_steps), weight_decay=0.01)
    report(f"mars with a second batch, {best}", train(mars, hybrid_steps, SECOND_BATCH_SIZE))
    steps = round(steps * soap.seconds / rivals[best].seconds)
    report(f"AdamW, {best}, equal time", train(adamw(best, steps), steps, size=size))
