"""``python -m gpu_ra`` is ``gpu-ra``."""

import sys

from gpu_ra._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
