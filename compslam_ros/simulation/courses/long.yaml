# A rough-walled loop of 1.85 km, with ramps, caverns and side drifts, that returns over its start. Nothing fails.
seed: 53
passages:
  - {floor: [[-10, 0, 0], [90, 0, 0], [170, 25, -4], [260, 10, -9], [350, 30, -12], [440, 0, -12], [530, 20, -8]], width: 3.8, height: 3, rough: 0.4}
  - {floor: [[530, 20, -8], [540, 32, -8]], width: 16, height: 7, rough: 0.8}
  - {floor: [[540, 32, -8], [560, 120, -4], [525, 205, 0], [550, 290, 5], [500, 360, 5]], width: 3.4, height: 3, rough: 0.35}
  - {floor: [[500, 360, 5], [410, 340, 8], [320, 375, 12], [250, 350, 12]], width: 4.6, height: 3.6, rough: 0.5}
  - {floor: [[250, 350, 12], [232, 350, 12]], width: 20, height: 9, rough: 1.0}
  - {floor: [[232, 350, 12], [140, 370, 8], [50, 345, 5], [-15, 300, 5]], width: 3.2, height: 2.8, rough: 0.35}
  - {floor: [[-15, 300, 5], [15, 215, 3], [-25, 130, 0], [0, 50, 0], [0, -10, 0]], width: 3.8, height: 3, rough: 0.4}
  - {floor: [[35, -14, 0], [35, 12, 0]], width: 3, height: 2.6, rough: 0.35}
  - {floor: [[350, 30, -12], [356, 55, -12]], width: 3, height: 2.6, rough: 0.35}
  - {floor: [[525, 205, 0], [500, 200, 0]], width: 3, height: 2.6, rough: 0.35}
  - {floor: [[-15, 300, 5], [-35, 310, 5]], width: 3, height: 2.6, rough: 0.35}
motion:
  route: [[2, 0, 0], [90, 0, 0], [170, 25, -4], [260, 10, -9], [350, 30, -12], [440, 0, -12], [530, 20, -8], [540, 32, -8],
          [560, 120, -4], [525, 205, 0], [550, 290, 5], [500, 360, 5], [410, 340, 8], [320, 375, 12], [250, 350, 12],
          [232, 350, 12], [140, 370, 8], [50, 345, 5], [-15, 300, 5], [15, 215, 3], [-25, 130, 0], [0, 50, 0], [0, 0, 0],
          [80, 0, 0]]
  speed: 2
  stops: [[0, 4]]
sensors:
  imu: {kind: imu, rate: 200, xyz: [0.05, 0.02, 0.1]}
  lidar: {kind: lidar, layout: velodyne, rings: 16, columns: 1800, fov_deg: 30, xyz: [-0.3, 0, 0.25], rpy_deg: [0, 0, 90]}
  legs: {kind: odometry}
