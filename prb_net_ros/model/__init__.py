"""Model files and how to run them, on ONNX Runtime alone."""
