"""What `bench` and `demo` time, and compare with MuJoCo."""
