"""What every stage shares: geometry, measurements, IMU integration, priors, settings and errors."""
