"""What every folder may use: errors, faults, files and a worker process."""
