"""Recorded programs on both back ends, against NumPy and against JAX's own derivatives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from engine.engine_checks import close

from jaxkin.runtime.binding.samples import Output, Shared, over_samples
from jaxkin.runtime.program import scalars
from jaxkin.runtime.program.control import choose, repeat_while, repeated, root

pytestmark = pytest.mark.usefixtures("back_end")
RANDOM = np.random.default_rng(0)


def circle(_, angle):
    return Output([scalars.sin(angle), scalars.cos(angle)], (2,))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sine_and_cosine_to_an_ulp_at_any_size(dtype):
    sizes = np.logspace(-20, 30, 4000) * RANDOM.choice([-1, 1], 4000)
    angles = np.concatenate([sizes, RANDOM.uniform(-1e3, 1e3, 4000), np.arange(9) * np.pi / 4])
    angles = RANDOM.permutation(angles).astype(dtype)
    found = over_samples(circle, None, angles.shape, angles)
    wide = angles.astype(np.longdouble)
    errors = np.abs(np.array(found).T - [np.sin(wide), np.cos(wide)]) / np.finfo(dtype).eps
    assert errors[:, np.abs(angles) < 1e3].max() <= 1 and errors.max() <= 2


def logic(_, x, y):
    truths = [x < y, x >= y, scalars.equal(x, y), scalars.not_(x < y) & (x > 0) | (y <= -1)]
    numbers = [scalars.peak(x, y), scalars.whole_part(x), scalars.nearest_whole(x)]
    return Output(truths, (4,), bool), Output(numbers, (3,))


def test_comparisons_and_rounding_with_awkward_numbers():
    values = [0.0, -1.0, 2.5, -3.5, 0.7, 1e300, np.inf, -np.inf, np.nan]
    x, y = np.meshgrid(values, values)
    truths, numbers = over_samples(logic, None, x.shape, x, y)
    expected = [x < y, x >= y, x == y, ~(x < y) & (x > 0) | (y <= -1)]
    np.testing.assert_array_equal(truths, np.stack(expected, -1))
    expected = [np.maximum(abs(x), abs(y)), np.trunc(x), np.rint(x)]
    np.testing.assert_array_equal(numbers, np.stack(expected, -1))


def fibonacci_sum(_, count):
    """The state changes places, and the inner loop's length differs from sample to sample."""

    def outer(state):
        done, total = state
        inner = repeat_while(
            lambda own: own[0] < done, lambda own: (own[0] + 1, own[2], own[1] + own[2]), (0, 0, 1)
        )
        return done + 1, total + inner[1]

    return Output(repeat_while(lambda state: state[0] < count, outer, (0, 0))[1], (), np.int32)


def test_nested_loops_end_sample_by_sample():
    counts = RANDOM.integers(0, 12, 37)
    sums = np.array([0, 0, 1, 2, 4, 7, 12, 20, 33, 54, 88, 143])
    np.testing.assert_array_equal(over_samples(fibonacci_sum, 0, (37,), counts * 1.0), sums[counts])


@repeated
def mix(a, b, c):
    return choose(a < b, a * scalars.sin(b), b / (2 + c * c)), scalars.sqrt(1 + a * a) - c, a


def random_arithmetic(seed, own, shared):
    """Runs on symbols and on JAX's arrays alike."""
    random, values = np.random.default_rng(seed), [*own, *shared, 0.0, 1.0, 0.3]
    for _ in range(10):
        a, b, c = (values[place] for place in random.integers(len(values), size=3))
        values += [*mix(a + shared[0], b, c), scalars.cos(a - b * own[0])]
    return [values[place] + own[1] for place in random.integers(9, len(values), size=5)]


def recorded(seed, own, shared):
    return Output(random_arithmetic(seed, own, shared), (5,))


TRANSFORMS = {
    "value": lambda f: f,
    "jacfwd": lambda f: jax.jacfwd(f, (0, 1)),
    "jacrev": lambda f: jax.jacrev(f, (0, 1)),
    "hessian": lambda f: jax.hessian(lambda x, s: (f(x, s) ** 2).sum(), 1),
    "reverse twice": lambda f: jax.jacrev(jax.grad(lambda x, s: jnp.sin(f(x, s)).sum(), 1), 1),
    "maps of a gradient": lambda f: (
        lambda x, s: jax.vmap(
            jax.vmap(jax.grad(lambda x, s: f(x, s).sum(), (0, 1)), (None, 1)), (0, None)
        )(jnp.stack([x, 2 * x]), jnp.stack([s, -s, 2 * s], 1))
    ),
    "gradient of a map": lambda f: jax.grad(
        lambda x, s: jax.vmap(jax.checkpoint(f), (None, 0))(x, jnp.stack([s, s * s])).sum(), (0, 1)
    ),
}


@functools.cache
def by_jax_alone(seed, name, samples):
    """The arguments and the results, which all back ends share."""

    def plain(x, s):
        return jnp.stack(random_arithmetic(seed, list(x.T), list(s)), -1)

    random = np.random.default_rng([seed, samples])
    arguments = random.normal(size=(samples, 4)), random.normal(size=2)
    return arguments, jax.device_get(jax.jit(TRANSFORMS[name](plain))(*arguments))


@pytest.mark.parametrize("samples", [3, 35])
@pytest.mark.parametrize(("seed", "name"), list(enumerate(TRANSFORMS)))
def test_random_programs_under_transformations(seed, name, samples):
    def ours(x, s):
        return over_samples(recorded, seed, (samples,), x, Shared(s))

    arguments, expected = by_jax_alone(seed, name, samples)
    found = jax.jit(TRANSFORMS[name](ours))(*arguments)
    for pair in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        close(*pair, 1e-13)


def cube_root(_, a):
    def equations(x):
        return [x[0] * x[0] * x[0] - a], lambda changes: [-changes[0] / (3 * x[0] * x[0])]

    def newton(x):
        rows, cancel = equations([x])
        return x + cancel(rows)[0]

    found = repeat_while(lambda x: x * x * x - a > 1e-14, newton, a + 1)
    return Output(root(equations, [found])[0])


def test_a_root_has_derivatives_of_every_order():
    function, factor = lambda a: over_samples(cube_root, None, (), a), 1
    for n, derive in enumerate([jax.grad, jax.jacfwd, jax.grad, jax.grad]):
        function, factor = derive(function), factor * (1 / 3 - n)
        close(jax.jit(function)(2.0), factor * 2 ** (1 / 3 - n - 1), 1e-13)


def test_python_cannot_branch_on_a_symbol():
    with pytest.raises(TypeError, match="use `choose`"):
        over_samples(lambda _, x: Output(x if x > 0 else -x), None, (), np.zeros(()))
