"""What identifies the code. The version does not: it stays the same between releases."""

import hashlib
import os
from importlib import import_module
from pathlib import Path

from gpufrac.version import __version__


def fingerprint() -> str:
    """The same for a checkout and for a wheel built from it, on any system."""
    digest = hashlib.sha256()
    for package in map(import_module, ("gpufrac", "cpu_fallback")):
        for folder, folders, names in os.walk(package.__path__[0]):
            folders[:] = sorted(name for name in folders if name.isidentifier() and name != "__pycache__")
            for name in sorted(names):
                stem, _, ending = name.partition(".")
                if stem.isidentifier() and ending in ("py", "cu"):  # and no editor's copy
                    digest.update(name.encode() + Path(folder, name).read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__}+{digest.hexdigest()[:12]}"
