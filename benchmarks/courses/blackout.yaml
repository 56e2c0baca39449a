# Held out from tuning. Every sensor fails, in another order than on `gauntlet`, and the LiDAR dies as the bore ends.
seed: 211
passages:
  - {floor: [[0, 8, 0], [0, -26, 0]], width: 4, height: 3, rough: 0.35}
  - {floor: [[0, -22, 0], [80, -40, 2]], width: 3, height: 2.8, rough: 0}
  - {floor: [[79, -46, 2], [86, -8, 2]], width: 4.4, height: 3.4, rough: 0.45}
motion:
  route: [[0, 6, 0], [0, -22, 0], [80, -40, 2], [85.5, -11, 2]]
  speed: 1.2
  stops: [[0, 2]]
  gait_hz: 2.8
  sway_deg: [2, 2, 7]
sensors:
  imu: {kind: imu, rate: 250, in_g: true, xyz: [0, -0.08, 0.12], rpy_deg: [180, 0, 90], outage: [[19, 19.5]]}
  lidar: {kind: lidar, layout: hesai, rings: 32, columns: 1000, fov_deg: 31, range: 28, xyz: [0.1, 0.05, 0.35], rpy_deg: [3, 0, -90], dust: [[96, 103]], outage: [[82, 90]]}
  legs: {kind: odometry, slip: [[46, 57]], reset: [64]}
  cam0: {kind: camera, rate: 20, size: [360, 270], focal: 200, model: equidistant, distortion: [-0.03, 0.004, -0.002, 0.0003], xyz: [0.3, 0.1, 0.1], rpy_deg: [-90, 0, -75], dark: [[40, 70]]}
  thermal: {kind: camera, thermal: true, rate: 25, size: [320, 256], focal: 240, model: plumb_bob, distortion: [-0.1, 0.02, 0, 0, 0], xyz: [0.3, -0.1, 0.1], rpy_deg: [-95, 0, -100], outage: [[52, 52.7], [86, 86.5]]}
