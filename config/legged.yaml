# A legged robot, with the topics of the CompSLAM dataset's ANYmal. They are the defaults of the released CompSLAM's
# launch files, and have not been tried on that bag. Its camera needs input.kalibr_files unless it has camera_info.
/**:
  ros__parameters:
    input:
      lidar_topic: /point_cloud_filter/lidar/point_cloud_filtered
      point_times: none  # that filter deskews
      imu_topic: /sensors/imu
      camera_topics: [/alphasense_driver_ros/cam0]
      vtio_imu_topic: /alphasense_driver_ros/imu
      priors: [vtio, "tf:odom:imu_link"]
    lidar:
      min_range_m: 0.8  # beyond the legs
    fallback:
      max_speed_m_s: 8.0
