"""Problems whose functions cost more to compile than the solver does."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import jaxcon

_ARM = """
<mujoco><compiler angle="radian"/><option timestep="0.05"><flag contact="disable"/></option>
<default><joint axis="0 1 0" damping="0.1"/>
  <geom type="capsule" size="0.03" mass="1" fromto="0 0 0 0 0 -0.5"/></default>
<worldbody><body><joint name="a"/><geom/>
  <body pos="0 0 -0.5"><joint name="b" {elbow}/><geom/></body></body></worldbody>
<actuator><motor joint="a"/><motor joint="b"/></actuator></mujoco>"""
_STAGES, _TORQUE = 20, 8.0


class Costly(NamedTuple):
    keywords: Callable[[jax.Array], dict[str, Any]]  # Of `minimize`, from what is `given`.
    given: jax.Array
    derivatives: Callable[..., Any]  # The value, Jacobian and Hessian in plain JAX,
    point: tuple[jax.Array, ...]  # and its arguments.

    def solve(self, given: jax.Array) -> jaxcon.Solution:
        return jaxcon.minimize(**self.keywords(given))


def arm(limited: bool = False) -> Costly:
    """Two links through MuJoCo's MJX. A limit on the elbow puts a `while_loop` in the step."""
    import mujoco
    from mujoco import mjx

    model = mujoco.MjModel.from_xml_string(_ARM.format(elbow='range="-2 2"' * limited))
    on_device, rest = mjx.put_model(model), mjx.make_data(model)
    goal = jnp.array([jnp.pi / 2, 0.5, 0, 0])

    def step(x: jax.Array, u: jax.Array) -> jax.Array:
        data = mjx.step(on_device, rest.replace(qpos=x[:2], qvel=x[2:], ctrl=u))
        return jnp.concatenate([data.qpos, data.qvel])

    def keywords(first: jax.Array) -> dict[str, Any]:
        def rows(z: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
            earlier = jnp.vstack([first, z["x"][:-1]])
            return z["x"] - jax.vmap(step)(earlier, z["u"]), z["x"][-1] - goal

        return {
            "objective": lambda z: 0.1 * jnp.sum((z["x"] - goal) ** 2) + jnp.sum(z["u"] ** 2) / 100,
            "x0": {"x": jnp.zeros((_STAGES, 4)), "u": jnp.zeros((_STAGES, 2))},
            "equality": rows,
            "bounds": ({"x": None, "u": -_TORQUE}, {"x": None, "u": _TORQUE}),
        }

    def derivatives(w: jax.Array, y: jax.Array) -> Any:
        def stage(w: jax.Array) -> jax.Array:
            return step(w[:4], w[4:])

        inner = jax.jacfwd if limited else jax.jacrev
        return stage(w), jax.jacfwd(stage)(w), jax.jacfwd(inner(lambda w: y @ stage(w)))(w)

    point = jnp.ones((_STAGES, 6)), jnp.ones((_STAGES, 4))
    return Costly(keywords, jnp.zeros(4), jax.vmap(derivatives), point)


def dosing() -> Costly:
    """A fit of two rates through Diffrax, under a cap at all times."""
    import diffrax

    times = jnp.linspace(0, 4, 21)
    samples = 4 / 3 * (jnp.exp(-0.5 * times) - jnp.exp(-2 * times))[::4]

    def concentration(rates: jax.Array) -> jax.Array:
        term = diffrax.ODETerm(lambda t, y, k: k[0] * jnp.exp(-k[0] * t) - k[1] * y)
        options = {"saveat": diffrax.SaveAt(ts=times), "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 4, 0.02, 0.0, rates, **options).ys

    def misfit(rates: jax.Array) -> jax.Array:
        return jnp.sum((concentration(rates)[::4] - samples) ** 2)

    def excess(rates: jax.Array) -> jax.Array:
        return concentration(rates) - 0.6

    def derivatives(x: jax.Array, y: jax.Array) -> Any:
        hessian = jax.jacfwd(jax.jacfwd(lambda x: misfit(x) + y @ excess(x)))(x)
        return [(f(x), jax.jacfwd(f)(x)) for f in (misfit, excess)], hessian

    given = {"objective": misfit, "inequality": excess, "bounds": (0.1, 10)}
    return Costly(lambda x0: given | {"x0": x0}, jnp.ones(2), derivatives, (jnp.ones(2), times))


PROBLEMS = {"arm": arm, "arm with limits": lambda: arm(limited=True), "dosing": dosing}
