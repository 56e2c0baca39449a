# A quick check: 15 s round one corner, with a thin LiDAR, an IMU and legs. Nothing fails.
seed: 5
passages:
  - {floor: [[-5, 0, 0], [13, 0, 0]], width: 3.6, height: 3, rough: 0.35}
  - {floor: [[9, -4, 0], [9, 12, 0]], width: 3.4, height: 3, rough: 0.35}
motion:
  route: [[-3, 0, 0], [9, 0, 0], [9, 10.5, 0]]
  speed: 1.2
  stops: [[0, 2]]
sensors:
  imu: {kind: imu, rate: 200, xyz: [0.05, 0.02, 0.1]}
  lidar: {kind: lidar, layout: velodyne, rings: 16, columns: 600, fov_deg: 30, xyz: [-0.3, 0, 0.25], rpy_deg: [0, 0, 90]}
  legs: {kind: odometry}
