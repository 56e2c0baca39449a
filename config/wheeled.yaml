# A wheeled robot with the usual /odom. Its other topics are found by their types.
/**:
  ros__parameters:
    input:
      priors: [odom, vtio]  # wheels first: they slip less than legs, and work in the dark
    fallback:
      max_speed_m_s: 15.0
      max_turn_rad_s: 4.0
