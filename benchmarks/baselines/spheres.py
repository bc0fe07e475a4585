"""The clearance of an arm of spheres among boxes and cylinders, measured without jaxkin.

Pinocchio reads the model. A sampling planner asks for millions of clearances, so they are computed
in C, and Coal confirms the least one of each motion.
"""

import ctypes
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import coal
import numpy as np
import pinocchio as pin

_SOURCE = """
#include <math.h>
#include <string.h>
/* A placement is the first three rows of its matrix. Each joint turns about its z axis. */
typedef double Placement[3][4];
typedef struct { Placement inverse; double half[3], is_cylinder; } Obstacle;
static Placement joints[JOINTS];
static double spheres[SPHERES][5], reach[JOINTS];  /* centre, radius and joint */
static long pairs[PAIRS][2], count;
static const Obstacle *obstacles;

void set_arm(void *j, void *s, void *p, void *r) {
    memcpy(joints, j, sizeof joints), memcpy(spheres, s, sizeof spheres);
    memcpy(pairs, p, sizeof pairs), memcpy(reach, r, sizeof reach);
}
void set_scene(const Obstacle *o, long n) { obstacles = o, count = n; }

static inline double row(const double *m, double x, double y, double z) {
    return m[0] * x + m[1] * y + m[2] * z + m[3];
}
static inline double outside(double a) { return a > 0 ? a * a : 0; }

/* A sphere whose centre is inside an obstacle counts as one radius deep. */
double clearance(const double *q) {
    Placement frames[JOINTS + 1] = {{{1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, 1, 0}}};
    for (int j = 0; j < JOINTS; j++)
        for (int i = 0; i < 3; i++) {
            double m[4], *a = frames[j][i], c = cos(q[j]), s = sin(q[j]);
            for (int k = 0; k < 4; k++)
                m[k] = a[0] * joints[j][0][k] + a[1] * joints[j][1][k] + a[2] * joints[j][2][k];
            double turned[4] = {c * m[0] + s * m[1], c * m[1] - s * m[0], m[2], m[3] + a[3]};
            memcpy(frames[j + 1][i], turned, sizeof turned);
        }
    double p[3][SPHERES], r[SPHERES], least = 1e9;
    for (int s = 0; s < SPHERES; s++) {
        double *own = spheres[s];
        for (int i = 0; i < 3; i++) p[i][s] = row(frames[(int)own[4]][i], own[0], own[1], own[2]);
        r[s] = own[3];
    }
    for (const Obstacle *o = obstacles; o < obstacles + count; o++)
        for (int s = 0; s < SPHERES; s++) {
            double x = fabs(row(o->inverse[0], p[0][s], p[1][s], p[2][s]));
            double y = fabs(row(o->inverse[1], p[0][s], p[1][s], p[2][s]));
            double z = fabs(row(o->inverse[2], p[0][s], p[1][s], p[2][s]));
            double across = o->is_cylinder ? outside(sqrt(x * x + y * y) - o->half[0])
                                           : outside(x - o->half[0]) + outside(y - o->half[1]);
            least = fmin(least, sqrt(across + outside(z - o->half[2])) - r[s]);
        }
    for (int k = 0; k < PAIRS; k++) {
        long a = pairs[k][0], b = pairs[k][1];
        double x = p[0][a] - p[0][b], y = p[1][a] - p[1][b], z = p[2][a] - p[2][b];
        least = fmin(least, sqrt(x * x + y * y + z * z) - r[a] - r[b]);
    }
    return least;
}
void clearances(const double *q, long n, double *found) {
    for (long i = 0; i < n; i++) found[i] = clearance(q + i * JOINTS);
}

/* No step moves a sphere further than the clearance, so a line that passes is clear throughout. */
int line_is_clear(const double *from, const double *to, double padding) {
    double speed = 1e-9, q[JOINTS];
    for (int j = 0; j < JOINTS; j++) speed += reach[j] * fabs(to[j] - from[j]);
    if (clearance(to) < padding) return 0;
    for (double t = 0, gap; t < 1; t += gap / speed) {
        for (int j = 0; j < JOINTS; j++) q[j] = from[j] + t * (to[j] - from[j]);
        if ((gap = clearance(q)) < padding) return 0;
    }
    return 1;
}
"""


def _compiled(**sizes: int) -> ctypes.CDLL:
    flags = ["-O3", "-march=native", "-ffinite-math-only", "-fno-math-errno", "-fno-signed-zeros"]
    flags += ["-fno-trapping-math", *(f"-D{name}={size}" for name, size in sizes.items())]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "spheres.c").write_text(_SOURCE)
        command = ["gcc", *flags, "-fPIC", "-shared", "spheres.c", "-o", "spheres.so", "-lm"]
        subprocess.run(command, cwd=folder, check=True)
        return ctypes.CDLL(f"{folder}/spheres.so")


class Arm:
    """A chain of revolute joints, in one MoveIt planning scene at a time."""

    def __init__(self, urdf: Path, srdf: Path) -> None:
        self.model = model = pin.buildModelFromUrdf(str(urdf))
        self.geometry = pin.buildGeomFromUrdf(model, str(urdf), pin.COLLISION)
        self.geometry.addAllCollisionPairs()
        pin.removeCollisionPairs(model, self.geometry, str(srdf))
        assert all(joint.shortname() == "JointModelRZ" for joint in model.joints[1:])
        joints = np.array([own.homogeneous[:3] for own in model.jointPlacements[1:]])
        own = self.geometry.geometryObjects
        spheres = np.array(
            [[*x.placement.translation, x.geometry.radius, x.parentJoint] for x in own]
        )
        pairs = np.array([[x.first, x.second] for x in self.geometry.collisionPairs], np.int64)
        # How far a sphere's centre can be from each joint.
        links = np.append(np.linalg.norm(joints[1:, :, 3], axis=1), 0.0)
        reach = np.cumsum(links[::-1])[::-1] + np.linalg.norm(spheres[:, :3], axis=1).max()
        self._code = _compiled(JOINTS=len(joints), SPHERES=len(spheres), PAIRS=len(pairs))
        self._code.set_arm(joints.ctypes, spheres.ctypes, pairs.ctypes, reach.ctypes)
        self._position = ctypes.c_double * len(joints)

    def set_scene(self, scene: dict[str, Any]) -> None:
        self._scene, rows = self.geometry.copy(), []
        for body in scene["world"]["collision_objects"]:
            for primitive, pose in zip(body["primitives"], body["primitive_poses"], strict=True):
                placement = pin.XYZQUATToSE3([*pose["position"], *pose["orientation"]])
                if is_cylinder := {"box": False, "cylinder": True}[primitive["type"]]:
                    height, radius = primitive["dimensions"]
                    solid, half = coal.Cylinder(radius, height), [radius, radius, height / 2]
                else:
                    solid = coal.Box(*primitive["dimensions"])
                    half = solid.halfSide
                rows.append([*placement.inverse().homogeneous[:3].flat, *half, is_cylinder])
                added = self._scene.addGeometryObject(
                    pin.GeometryObject(body["id"], 0, placement, solid)
                )
                for sphere in range(self.geometry.ngeoms):
                    self._scene.addCollisionPair(pin.CollisionPair(sphere, added))
        self._obstacles = np.array(rows)
        self._code.set_scene(self._obstacles.ctypes, ctypes.c_long(len(rows)))

    def clearances(self, positions: Any) -> np.ndarray:
        positions = np.ascontiguousarray(positions, float)
        found = np.empty(len(positions))
        self._code.clearances(positions.ctypes, ctypes.c_long(len(found)), found.ctypes)
        return found

    def line_is_clear(self, start: Any, end: Any, padding: float) -> bool:
        ends = self._position(*start), self._position(*end)
        return bool(self._code.line_is_clear(*ends, ctypes.c_double(padding)))

    def least_clearance(self, positions: np.ndarray) -> float:
        found, data = self.clearances(positions), self._scene.createData()
        at = np.array(positions[found.argmin()])
        pair = pin.computeDistances(self.model, self.model.createData(), self._scene, data, at)
        difference = max(found.min(), 0) - max(data.distanceResults[pair].min_distance, 0)
        if not abs(difference) < 1e-9:
            raise SystemExit(f"the clearance disagrees with Coal's by {difference:.1e} m")
        return float(found.min())
