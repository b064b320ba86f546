# IMRCLab motion_capture_tracking. For its TF output, use /tf with the same name.
/**:
  ros__parameters:
    tip.topic: /poses
    tip.name: rod_tip
