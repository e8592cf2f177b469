"""The gpu-ra command."""
