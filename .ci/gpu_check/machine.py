"""Prints the card, the cores and the versions; or says why there is no card, and fails."""

import platform
import sys

from gpufrac.backend.installation import describe_device, working_cupy
from gpufrac.checks import size_text
from gpufrac.errors import BackendError
from gpufrac.study.contents import CUPY_PACKAGES, versions
from gpufrac.study.resources import available_threads


def main() -> None:
    try:
        cupy = working_cupy()
    except BackendError as error:
        sys.exit(str(error))
    runtime = cupy.cuda.runtime
    name, architecture, memory = describe_device(cupy, runtime.getDevice())
    print(f"card: {name}, sm_{architecture}, {size_text(memory)}")
    print(f"CUDA: driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}")
    print(f"host: {available_threads()} threads, {platform.platform()}")
    print("versions: " + ", ".join(f"{package} {version}" for package, version in versions(*CUPY_PACKAGES).items()))


if __name__ == "__main__":
    main()
