"""Networks as ONNX files. Needs neither JAX nor the onnx package."""
