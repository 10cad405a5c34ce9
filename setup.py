"""The C extensions. They are optional: with no compiler, batsnode installs and runs on numpy."""

from setuptools import Extension, setup

KERNEL = "batsnode/gf256/kernel.c"
HEADERS = [f"batsnode/gf256/{name}.h" for name in ("arguments", "gfni", "kernel", "simd")]


def extension(package: str, module: str, *parts: str) -> Extension:
    return Extension(
        f"batsnode.{package}.{module}",
        [*(f"batsnode/{package}/{name}.c" for name in (module, *parts)), KERNEL],
        depends=[*HEADERS, "batsnode/codec/loops.h"],
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        extra_compile_args=["-O3", "-fvisibility=hidden"],
        py_limited_api=True,
        optional=True,
    )


setup(
    ext_modules=[
        extension("gf256", "_native"),
        extension("codec", "_loops", "generator", "peeling"),
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
