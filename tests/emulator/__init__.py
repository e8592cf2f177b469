"""A stand-in for a GPU: NVRTC's own PTX, translated to C++ and run with a fiber for each thread."""
