# Someone walks up and down the passage while the robot maps it.
seed: 7
passages:
  - {floor: [[-5, 0, 0], [26, 0, 0]], width: 4.4, height: 3, rough: 0.35}
  - {floor: [[12, -6, 0], [12, 6, 0]], width: 3.4, height: 3, rough: 0.35}
motion:
  route: [[-3, -0.6, 0], [24, -0.6, 0]]
  speed: 1.2
  stops: [[0, 2]]
sensors:
  imu: {kind: imu, rate: 200, xyz: [0.05, 0.02, 0.1]}
  lidar: {kind: lidar, layout: velodyne, rings: 16, columns: 900, fov_deg: 30, xyz: [-0.3, 0, 0.25], rpy_deg: [0, 0, 90]}
  legs: {kind: odometry}
people:
  - {route: [[17, 0.7, 0], [3, 0.7, 0]], speed: 1.1}
