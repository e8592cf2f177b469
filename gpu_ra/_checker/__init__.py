"""An independent check of a bound's evidence. It searches for nothing, and imports only NumPy and
SciPy. docs/evidence.md specifies what it does. Start with ``evidence``, ``risks`` and ``ends``.
"""
