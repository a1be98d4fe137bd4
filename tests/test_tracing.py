"""What is traced again, what is compiled again, what is freed; and JAX's other transformations."""

import gc
import sys
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon
from jaxcon import minimize
from jaxcon._programs import compilation
from tests.problems import close, compilations, distance, recording

GLOBAL_CENTRE = np.zeros(2)


class Holder:
    centre = np.zeros(2)

    def distance(self, x):
        return jnp.sum((x - self.centre) ** 2)


class Opaque:
    def __reduce__(self):
        raise TypeError("not picklable")


def test_changed_data_are_seen_whatever_holds_them(either_default):
    plain, opaque, bound, table, array = Holder(), Opaque(), Holder(), {}, np.zeros(2)
    module = types.ModuleType("settings")

    class Shared:
        pass

    def from_args(x, holder):
        return jnp.sum((x - holder.centre) ** 2)

    problems = [
        (from_args, (plain,)),
        (from_args, (opaque,)),
        (from_args, (Shared(),)),
        (bound.distance, ()),
        (lambda x: jnp.sum((x - table["centre"]) ** 2), ()),
        (lambda x: jnp.sum((x - array) ** 2), ()),
        (lambda x: jnp.sum((x - module.centre) ** 2), ()),
        (lambda x: jnp.sum((x - GLOBAL_CENTRE) ** 2), ()),
    ]
    for centre in np.array([[1.0, 2.0], [3.0, 4.0]]):
        plain.centre = bound.centre = Shared.centre = module.centre = centre
        opaque.centre = table["centre"] = jnp.asarray(centre)
        array[:] = GLOBAL_CENTRE[:] = centre
        for objective, args in problems:
            close(minimize(objective, np.zeros(2), args).x, centre, rtol=1e-4)


def test_data_that_no_walk_of_the_function_would_find_are_seen(monkeypatch, tmp_path):
    config, wave, path = types.ModuleType("config"), types.ModuleType("wave"), tmp_path / "a.npy"
    monkeypatch.setitem(sys.modules, "config", config)

    class Forgetful:
        def __getstate__(self):
            return {}

    def imported(x):
        import config

        return distance(x, config.centre)

    def from_args(x, holder):
        return distance(x, holder.centre)

    forgetful = Forgetful()
    problems = [
        (from_args, (config,)),
        (from_args, (forgetful,)),
        (imported, ()),
        (lambda x: distance(x, getattr(config, "".join(["cen", "tre"]))), ()),
        (lambda x: distance(x, wave.centre), ()),
        (lambda x: distance(x, np.load(path)), ()),
    ]
    for centre in np.array([[1.0, 2.0], [3.0, 4.0]]):
        config.centre = wave.centre = forgetful.centre = centre
        np.save(path, centre)
        for objective, args in problems:
            close(minimize(objective, np.zeros(2), args).x, centre, rtol=1e-4)


@pytest.mark.parametrize("refuses_data", [False, True])
def test_a_backward_rule_is_compared_by_what_it_computes(refuses_data):
    def program(slope):
        line = jax.custom_vjp(lambda x, p: 0 * x * p)

        def forward(x, p):
            assert not (refuses_data and p.perturbed)
            return line(x.value, p.value), None

        line.defvjp(forward, lambda _, change: (slope * change, None), symbolic_zeros=True)
        problem = jaxcon.Problem(lambda x, p: line(x, p), 1.0, (1.0,))
        return jaxcon.PrimalDual()._flatten(problem).objective.program

    assert program(2.0) == program(2.0) != program(4.0)


def test_a_loop_of_your_own_sees_changed_data():
    holder, solver = Holder(), jaxcon.PrimalDual()
    problem = jaxcon.Problem(holder.distance, np.zeros(2))
    for holder.centre in np.array([[1.0, 2.0], [3.0, 4.0]]):
        state = solver.step(problem, solver.init(problem))
        close(solver.solution(problem, state).x, holder.centre)


def test_data_that_only_a_derivative_rule_reads_are_seen():
    def solve(slope):
        line = jax.custom_jvp(lambda x: 0 * x)
        line.defjvp(lambda primals, tangents: (line(*primals), slope * tangents[0]))
        return minimize(lambda x: x**2 + line(x), 9.0, solver=jaxcon.ADSwitch()).x

    close([solve(2.0), solve(4.0)], [-1, -2], atol=1e-5)


def test_new_closures_compile_nothing_and_are_freed():
    def solve(weight):
        data = jnp.array([weight, 1.0])

        def objective(x):
            return jnp.sum((x - weight * data) ** 2) + jax.nn.relu(x[0] - 1e4)

        close(
            minimize(objective, np.zeros(2), bounds=(-1, None), compile=True).x,
            weight * data,
            atol=1e-5,
        )
        return weakref.ref(objective), weakref.ref(data)

    references = [solve(0.5)]
    gc.collect()
    arrays = len(jax.live_arrays())
    with compilations() as seen:
        references += [solve(1.0 + i) for i in range(30)]
    gc.collect()
    assert not seen and len(jax.live_arrays()) <= arrays
    assert not any(reference() is not None for pair in references for reference in pair)


def test_a_callback_that_fills_a_list_compiles_once():
    points, others = [], []
    objective = recording(lambda x: (x - 1) ** 2, points)
    minimize(objective, 0.0)
    with compilations() as seen:
        minimize(objective, 5.0)
    minimize(recording(lambda x: (x - 1) ** 2, others), 7.0)
    jax.effects_barrier()
    assert not seen and 5.0 in points and 7.0 in others and 7.0 not in points


def test_executables_go_with_their_functions(monkeypatch):
    monkeypatch.setattr(compilation, "_MOST_ORPHANS", 1)

    @compilation.compiled
    def value(problem):
        return problem.objective(problem.start)

    def run(objective):
        value(jaxcon.PrimalDual()._flatten(jaxcon.Problem(objective, 1.0)))
        return weakref.ref(list(compilation._executables.values())[-1].call)

    def kept(x):
        return jnp.sin(x)

    alive, *dropped = [run(kept), *(run(lambda x, k=k: x**k) for k in range(2, 8))]
    gc.collect()
    assert alive() is not None and [call() is None for call in dropped[:4]] == [True] * 4


def test_a_function_that_lives_on_keeps_a_bounded_number_of_executables(monkeypatch):
    monkeypatch.setattr(compilation, "_MOST_EXECUTABLES", 2)
    monkeypatch.setattr(compilation, "_executables", {})
    value = compilation.compiled(lambda problem: problem.objective(problem.start))
    for k in range(2, 8):
        assert value(jaxcon.PrimalDual()._flatten(jaxcon.Problem(pow, 2.0, (k,)))) == 2**k
    assert len(compilation._executables) == 3


def test_the_scipy_front_compiles_once_for_changing_data(float32):
    def solve(centre):
        row = {"type": "ineq", "fun": lambda x: centre - x.sum()}
        return jaxcon.scipy.minimize(lambda x: jnp.sum((x - centre) ** 2), [0, 0], constraints=row)

    solve(1.5)
    with compilations() as seen:
        close([solve(centre).x[0] for centre in (2.0, 3.0)], [1, 1.5])
    assert not seen


def nearest(matrix, point):
    distance = lambda x: jnp.sum((matrix @ x - point) ** 2)
    return minimize(distance, jnp.zeros(len(matrix), point.dtype), equality=lambda x: x @ x - 1).x


def test_products_are_in_full_precision_unless_the_user_has_chosen(either_default):
    def products():
        gradient = jax.jit(jax.grad(lambda *inputs: nearest(*inputs)[0], (0, 1)))
        traced = gradient.trace(np.eye(8, dtype="float32"), np.ones(8, "float32"))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        return ["HIGHEST" in line for line in text.splitlines() if "dot_general" in line]

    assert set(products()) == {True}
    with jax.default_matmul_precision("tensorfloat32"):
        assert False in products()


def test_export_with_a_symbolic_batch(either_default):
    points = jnp.array([[3.0, 4.0], [0.0, 2.0], [1.0, 1.0]])
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 2"), points.dtype)
    exported = jax.export.export(jax.jit(jax.vmap(lambda p: nearest(jnp.eye(2), p))))(shape)
    close(exported.call(points), points / jnp.linalg.norm(points, axis=1)[:, None], atol=1e-4)


def test_a_named_axis(either_default):
    def solve(p):
        return minimize(lambda x: (x - p - jax.lax.pmean(p, "members")) ** 2, 0.0).x

    close(jax.vmap(solve, axis_name="members")(jnp.array([1.0, 3.0])), [3, 5], rtol=1e-4)


@pytest.mark.parametrize("solver", [jaxcon.PrimalDual(), jaxcon.ADIC()], ids=["newton", "adic"])
def test_constraints_in_parts(solver):
    rows = jaxcon.per_example(lambda x, normal: normal @ x - 1, jnp.eye(3)[:2])
    solution = minimize(
        lambda x: jnp.sum((x - jnp.array([3.0, 0.0, 1.0])) ** 2),
        jnp.zeros(3),
        equality=[lambda x: x[2]],
        inequality={"each": rows, "none": lambda x: x[0] - jnp.inf},
        solver=solver,
    )
    close(solution.x, [1, 0, 0], atol=1e-6)
    close(solution.multipliers.inequality["each"], [4, 0], atol=1e-5)
    close(solution.multipliers.equality, [2], atol=1e-5)
