"""Compile a kernel source as CuPy would, which needs no device."""

CUPY_OPTIONS = ["--std=c++17", "-ftz=true", "--device-as-default-execution-space"]


def compile_source(source, architecture):
    """The PTX, and the compiler's log, which for an ``sm_`` target gives registers and spills."""
    from cupy.cuda import nvrtc  # late, since a stand-in for the driver must come first

    program = nvrtc.createProgram(source, "kernel.cu", [], [])
    try:
        nvrtc.compileProgram(
            program, [*CUPY_OPTIONS, f"-arch={architecture}", "--ptxas-options=-v"]
        )
    except nvrtc.NVRTCError as error:
        raise AssertionError(nvrtc.getProgramLog(program)) from error
    else:
        return nvrtc.getPTX(program).decode(), nvrtc.getProgramLog(program)
    finally:
        nvrtc.destroyProgram(program)
