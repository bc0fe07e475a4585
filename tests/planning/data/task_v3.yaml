# Every field that version 3 adds. Never edit: it must stay readable.
version: 3
model: delta
frame: platform
waypoints: [[-0.1, 0, -0.5], [0, 0.1, -0.55], [0.1, 0, -0.5], [0.1, 0, -0.55]]
limits:
  - type: effort
    curve: {theta1: [[0, 2], [3000 rpm, 2], [500, 0.5]]}
    rms: {theta1: 0.7, theta2: 0.8}
    gear_ratio: 30
    efficiency: {theta1: 0.9}
    rotor_inertia: 5e-5
    damping: true
    friction: true
    springs: false
    payload: [{frame: platform, mass: 0.5, between: [1, 2]}, {frame: platform, mass: 0.1}]
  - {type: point, frame: platform, velocity: 0.5, between: [1, 2]}
  - {type: joints, velocity: 1, between: [-2, -1]}
conveyor: {1: [0.3, 0, 0]}
end_rates: [[0, 0, -0.1]]
tool_rates: true
duration: 2
minimise: effort
