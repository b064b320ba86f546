# No motion capture: `fit` uses the joints' torques, and the node runs open loop.
# Copy this file and measure both vectors in the flange's frame, in metres: see docs/no-marker.md.
/**:
  ros__parameters:
    tip.source: none
    # From the flange's centre to where the rod leaves its clamp.
    mount.translation: [0.0, 0.0, 0.1]
    # From there to any point further along the unbent rod. This one is level in the ready pose.
    mount.direction: [0.1, -0.1, 0.0]
