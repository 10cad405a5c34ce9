"""The C extensions. They are optional: with no compiler, batsnode installs and runs on numpy."""

from setuptools import Extension, setup

KERNEL = "gf256/kernel"
HEADERS = [f"batsnode/gf256/{name}.h" for name in ("arguments", "gfni", "kernel", "simd")]


def extension(module: str, *parts: str) -> Extension:
    return Extension(
        f"batsnode.{module}",
        [f"batsnode/{name}.c" for name in (module.replace(".", "/"), *parts)],
        depends=[*HEADERS, "batsnode/codec/loops.h"],
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        extra_compile_args=["-O3", "-fvisibility=hidden"],
        py_limited_api=True,
        optional=True,
    )


setup(
    ext_modules=[
        extension("gf256._native", KERNEL),
        extension("codec._loops", "codec/generator", "codec/peeling", KERNEL),
        extension("protocol.format._loops"),
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
