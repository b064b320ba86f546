"""Building, cutting and running ONNX graphs. Use it through `network.model` and `export`."""
