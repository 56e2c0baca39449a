# Held out from tuning. A quick, smooth-riding robot, moving from the start, in two bores with a chamber between them.
seed: 307
passages:
  - {floor: [[14, 6, 0], [0, 0, 0]], width: 5, height: 3.6, rough: 0.4}
  - {floor: [[0, 0, 0], [-70, -30, 0]], width: 2.8, height: 2.6, rough: 0}
  - {floor: [[-70, -30, 0], [-76, -34, 0]], width: 9, height: 4.5, rough: 0.6}
  - {floor: [[-76, -34, 0], [-60, -104, 3]], width: 4.4, height: 3.6, rough: 0}
  - {floor: [[-60, -104, 3], [-57, -118, 3]], width: 6, height: 4, rough: 0.5}
motion:
  route: [[14, 6, 0], [0, 0, 0], [-70, -30, 0], [-76, -34, 0], [-60, -104, 3], [-57, -118, 3]]
  speed: 2
  height: 0.35
  gait_hz: 1.1
  bob: 0.004
  sway_deg: [1, 0.8, 3]
sensors:
  imu: {kind: imu, rate: 100, xyz: [0.15, 0, 0], rpy_deg: [0, 90, 0], outage: [[70, 70.3]]}
  lidar: {kind: lidar, rings: 16, columns: 1500, range: 22, xyz: [0, 0, 0.4], rpy_deg: [0, 0, 45], dust: [[41, 47]], outage: [[27, 31]]}
  legs: {kind: odometry, slip: [[18, 24], [62, 68]], reset: [55]}
  cam0: {kind: camera, rate: 20, size: [360, 240], focal: 230, model: plumb_bob, distortion: [-0.25, 0.07, 0, 0, 0], xyz: [0.3, 0, 0.25], dark: [[58, 74]]}
  thermal: {kind: camera, thermal: true, rate: 30, size: [320, 256], focal: 200, model: equidistant, distortion: [-0.02, 0.002, 0, 0], xyz: [-0.3, 0, 0.25], rpy_deg: [-90, 0, 90], outage: [[65, 65.5]]}
