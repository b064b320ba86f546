"""The PRB-Net: its inputs, weights, gradients and model files. Needs only ONNX Runtime."""
