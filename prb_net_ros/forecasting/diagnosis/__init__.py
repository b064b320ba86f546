"""Finding why forecasts are off, by testing each explanation against the last few seconds."""
