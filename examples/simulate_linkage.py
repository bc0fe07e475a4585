"""Simulate a motor-driven four-bar with diffrax, and check that its energy is the work put in."""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxkin as jk

jax.config.update("jax_enable_x64", True)
TORQUE, TOP_SPEED = 1.5, 12.0  # the motor's torque falls to zero at its top speed

linkage = jk.catalog.four_bar()
rods = {
    "crank": (0.3, 0.05),
    "coupler": (0.8, 0.15),
    "rocker": (0.5, 0.1),
}  # kg, and m to the centre
for name, (mass, reach) in rods.items():
    body = {
        "mass": mass,
        "center": (reach, 0, 0),
        "inertia": np.diag([0, 1, 1]) * mass * reach**2 / 3,
    }
    linkage = jk.with_parameters(linkage, {f"{name}.{key}": value for key, value in body.items()})
linkage = dataclasses.replace(linkage, gravity=np.array([0, -9.81, 0]))  # it stands upright


def rates(time, state, _):
    """The crank's angle and speed are the whole state, so the loop cannot drift open."""
    crank, _ = state
    torque = TORQUE * (1 - crank[1] / TOP_SPEED)
    motion = jk.forward_dynamics(linkage, crank, torque[None])
    return motion.active[1:], torque @ crank[1]


solution = diffrax.diffeqsolve(
    diffrax.ODETerm(rates),
    diffrax.Tsit5(),
    t0=0,
    t1=3,
    dt0=None,
    y0=(jnp.array([[1.0], [0.0]]), jnp.array(0.0)),
    saveat=diffrax.SaveAt(ts=np.linspace(0, 3, 301)),
    stepsize_controller=diffrax.PIDController(rtol=1e-10, atol=1e-10),
)
crank, work = solution.ys
kinetic = jk.mass_matrix(linkage, crank[:, 0])[:, 0, 0] * crank[:, 1, 0] ** 2 / 2
center = jk.center_of_mass(linkage, jk.forward(linkage, crank, ()))[:, 0]
energy = kinetic - linkage.mass.sum() * center @ linkage.gravity
error = np.abs(energy - energy[0] - work).max()

print(
    f"{(crank[-1, 0, 0] - 1) / (2 * np.pi):.1f} turns, with up to {kinetic.max():.2f} J in motion"
)
print(f"the energy and the motor's work differ by at most {error:.1e} J")
assert crank[-1, 0, 0] > 6 * np.pi and error < 1e-6
