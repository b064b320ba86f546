"""The scripts that measure the figures of docs/accuracy.md. Tests run small parts of them."""
