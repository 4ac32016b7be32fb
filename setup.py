"""Build the optional C++ kernels. If that fails, jaxsvt installs without them."""

import importlib.util
import os
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

SOURCES = Path("jaxsvt/_native")
FLAGS = (
    "-std=c++17 -O3 -g0 -fvisibility=hidden -fno-wrapv -fno-math-errno -ffp-contract=fast".split()
)
# By the bytes in a vector. The library picks one of them when it loads.
X86 = {16: [], 32: ["-mavx2", "-mfma"], 64: ["-mavx512f", "-mavx512dq", "-mfma"]}


class BuildKernels(build_ext):
    def get_export_symbols(self, ext: Extension) -> list[str]:
        return []  # It is loaded by ctypes, and is no Python module.

    def build_extension(self, ext: Extension) -> None:
        if (jaxlib := importlib.util.find_spec("jaxlib")) is None or jaxlib.origin is None:
            raise CompileError("The kernels need the headers of jaxlib.")
        headers = ["-isystem", str(Path(jaxlib.origin).parent / "include")]
        sets = X86 if sysconfig.get_platform().endswith("x86_64") else {16: []}
        units = {"handlers": ("handlers.cc", headers + ["-DX86"] * (sets is X86))}
        for size, flags in sets.items():
            names = [f"-DVECTOR_BYTES={size}", f"-DINSTRUCTION_SET=kSet{size}"]
            units[f"vectors{size}"] = "kernels.cc", flags + names
        more = os.environ.get("JAXSVT_CXXFLAGS", "").split()

        def compiled(name: str) -> str:
            (source, flags), folder = units[name], os.path.join(self.build_temp, name)
            return self.compiler.compile(
                [str(SOURCES / source)], folder, extra_postargs=FLAGS + flags + more
            )[0]

        with ThreadPoolExecutor() as threads:
            objects = list(threads.map(compiled, units))
        path = self.get_ext_fullpath(ext.name)
        self.compiler.link_shared_object(objects, path, extra_postargs=more, target_lang="c++")


library = Extension(
    "jaxsvt._native._library",
    sorted(map(str, SOURCES.glob("*.cc"))),
    depends=sorted(map(str, SOURCES.glob("*.h"))),
    optional=True,
)
setup(ext_modules=[library], cmdclass={"build_ext": BuildKernels})
