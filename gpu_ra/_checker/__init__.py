"""An independent check of a bound's evidence. It searches for nothing, and imports only NumPy and
SciPy. Read ``risks``, ``tails``, ``sums`` and ``ends``, in that order, beside docs/methods.md.
"""
