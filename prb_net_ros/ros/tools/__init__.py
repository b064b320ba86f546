"""Programs around the nodes: demo, doctor, replay and benchmark."""
