"""A Delta lifts a part out of a bin and over its wall, within its torques and a snap limit."""

import jax
import numpy as np

import jaxkin as jk
from jaxkin import collision

jax.config.update("jax_enable_x64", True)
delta, FLOOR, RIM, MARGIN = jk.catalog.delta(), -0.68, -0.58, 0.005

# The part is a ball that hangs below the platform.
ball = collision.Sphere(0.02, (0, 0, -0.04))
shapes = collision.Shapes.skeleton(delta, 0.01).carrying("platform", ball)
# The bin is 0.24 m wide and long, and stands on a table. Its walls are sheets of 2 mm.
middle, height = (FLOOR + RIM) / 2, RIM - FLOOR
walls = [collision.Box((0.002, 0.24, height), (x, 0, middle)) for x in (-0.24, 0.0)]
walls += [collision.Box((0.24, 0.002, height), (-0.12, y, middle)) for y in (-0.12, 0.12)]
scene = collision.Scene({"bin": walls, "table": collision.HalfSpace(at=(0, 0, FLOOR))})

places = [[-0.12, 0.0, FLOOR + 0.07], [0.15, 0.03, FLOOR + 0.07]]
limits = [
    jk.EffortLimits(effort=6.0, payload=jk.Payload("platform", 0.3)),
    jk.PointLimits("platform", snap=2e4),
    collision.Clearance(shapes, scene, MARGIN),
]
plan = jk.plan(delta, places, limits, frame="platform")
print(plan.report())

motors = plan.sample(np.linspace(0, plan.duration, 2000), 0)
x, _, z = jk.track(delta, motors, "platform").point()[:, 0].T
above = z[np.abs(x).argmin()] - 0.06 - RIM
print(f"the part passes {1000 * above:.1f} mm above the rim")
assert above >= MARGIN
assert collision.distance(delta, motors[:, 0], shapes, scene).min() >= MARGIN
