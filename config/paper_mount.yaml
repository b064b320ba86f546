# The clamp of Mamedov et al., which the shipped models were trained with, in the flange frame.
/**:
  ros__parameters:
    mount.translation: [0.0313, -0.0327, 0.1393]
    mount.rotation: [0.9204, -0.3822, 0.0502, -0.0656]
