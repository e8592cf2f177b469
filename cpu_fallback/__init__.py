"""The CPU engines. Private: choose one with ``backend="numpy"`` or ``backend="cpu"``."""
