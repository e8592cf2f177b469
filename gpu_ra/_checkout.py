"""Let a checkout be imported as it stands.

Installing moves ``kernels`` and ``cpu_fallback`` inside this package.
In a checkout they lie beside it.
"""

import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

_PACKAGE = Path(__file__).parent

for _name in ("kernels", "cpu_fallback"):
    _beside = _PACKAGE.parent / _name / "__init__.py"
    if not (_PACKAGE / _name / "__init__.py").exists() and _beside.exists():
        _spec = spec_from_file_location(f"gpu_ra.{_name}", _beside)
        assert _spec is not None
        sys.modules[_spec.name] = module_from_spec(_spec)
        setattr(sys.modules["gpu_ra"], _name, sys.modules[_spec.name])
