"""An independent check of a bound's evidence. It searches for nothing, and imports only NumPy and
SciPy. Read ``risks``, ``tails``, ``sums``, ``doubt`` and ``ends``, in turn, beside docs/methods.md.
"""
