"""What ``.ci/gpu`` runs on a GPU node. It needs only NumPy, SciPy, CuPy and pytest."""
