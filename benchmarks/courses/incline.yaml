# Held out from tuning. A smooth incline on a diagonal heading, a tilted Ouster, and legs that slip twice.
seed: 101
passages:
  - {floor: [[-14, 10, 0], [4, -3, 0]], width: 4, height: 3.2, rough: 0.4}
  - {floor: [[0, 0, 0], [55, 78, -7]], width: 3.8, height: 3.2, rough: 0}
  - {floor: [[50, 82, -7], [74, 64, -7]], width: 4.2, height: 3, rough: 0.3}
motion:
  route: [[-14, 10, 0], [0, 0, 0], [55, 78, -7], [72, 65.5, -7]]
  speed: 1.5
  stops: [[0, 3], [61, 63]]
  height: 0.55
  gait_hz: 1.9
  bob: 0.018
  sway_deg: [3, 2, 5]
sensors:
  imu: {kind: imu, rate: 400, xyz: [-0.1, 0.06, 0.05], rpy_deg: [0, 0, 90]}
  lidar: {kind: lidar, layout: ouster, rings: 32, columns: 1024, fov_deg: 45, range: 25, xyz: [0.2, 0, 0.3], rpy_deg: [0, 10, 180]}
  legs: {kind: odometry, slip: [[33, 39], [48, 54]]}
  cam0: {kind: camera, rate: 15, size: [400, 250], focal: 240, model: plumb_bob, distortion: [-0.2, 0.05, 0, 0, 0], xyz: [0.35, -0.08, 0.15], rpy_deg: [-98, 0, -80]}
