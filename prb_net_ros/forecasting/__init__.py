"""`Predictor`: stamped samples in, forecasts out. It knows no ROS and reads no clock."""
