"""Feed-forward for a Delta with elastic drives, which takes snap; and a simulation of its effect.

A spring of stiffness k joins each rotor, at the angle θ, to its arm at q. For the arm to get the
torque τ, the rotor must lead by τ / k. So the motor's torque is J (q'' + τ'' / k) + τ.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxkin as jk

jax.config.update("jax_enable_x64", True)
STIFFNESS, ROTOR, GAIN, DAMPING = 400.0, 0.05, 300.0, 5.0
DURATION, STEP, STEPS = 0.3, 5e-4, 1200
delta = jk.catalog.delta(rotor_inertia=0.0)  # the rotors lie beyond the springs

# A move of 0.3 m whose snap starts and ends at zero, at every half step of the simulation.
times = np.arange(2 * STEPS + 1) * STEP / 2
shape = np.polynomial.Polynomial([0, 0, 0, 0, 0, 126, -420, 540, -315, 70], (0, DURATION), (0, 1))
along = np.stack([shape.deriv(n)(np.minimum(times, DURATION)) for n in range(5)], axis=1)
path = along[..., None] * np.array([0.3, 0, 0])
path[:, 0] += (-0.15, 0, -0.5)
wanted = jk.inverse_point(delta, "platform", path)
forces = jk.inverse_dynamics(delta, wanted)
forces.raise_if_failed()
q, torque = np.array(wanted.active), np.array(forces.effort)


def rates_of(state, command):
    (arms, arm_rates, rotors, rotor_rates), (angle, rate, feed) = state, command
    spring = STIFFNESS * (rotors - arms)
    motor = feed + GAIN * (angle - rotors) + DAMPING * (rate - rotor_rates)
    arm = jk.forward_dynamics(delta, state[:2], spring[None]).active[2]
    return jnp.stack([arm_rates, arm, rotor_rates, (motor - spring) / ROTOR])


@jax.jit
def platform_error(commands):
    def midpoint_step(state, pair):
        halfway = state + STEP / 2 * rates_of(state, pair[0])
        return state + STEP * rates_of(halfway, pair[1]), state[:1]

    start = jnp.stack([q[0, 0], q[0, 1], commands[0, 0], commands[0, 1]])
    _, arms = jax.lax.scan(midpoint_step, start, commands[:-1].reshape(STEPS, 2, 3, 3))
    reached = jk.forward(delta, arms, "platform").pose[:, :3, 3]
    return jnp.linalg.norm(reached - path[:-1:2, 0], axis=1)


figure = Figure(figsize=(7, 3.5), layout="constrained")
axes = figure.subplots(subplot_kw={"xlabel": "time, s", "ylabel": "error of the platform, mm"})
# Without snap, the rotor is told to lead only by the sag at rest.
leads = {"rigid feed-forward": torque[:1] * [[1], [0], [0]], "with snap": torque}
for label, lead in leads.items():
    rotors = q[:, :3] + lead / STIFFNESS
    feed = ROTOR * rotors[:, 2] + torque[:, 0]
    error = 1000 * platform_error(np.stack([rotors[:, 0], rotors[:, 1], feed], axis=1))
    axes.plot(times[:-1:2], error, label=label)
    print(f"{label}: the platform strays by up to {error.max():.3g} mm")
figure.legend(loc="outside upper center", ncols=2)
figure.savefig("elastic_delta.png", dpi=110)
