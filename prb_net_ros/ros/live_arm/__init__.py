"""The one view of a running arm: its joints, and its controller. It only listens."""
