"""The predictor and the recorder, and how they subscribe, spin and report."""
