"""Each user's folder of machine code. A file that cannot be read, verified or written only costs a compilation."""

import hashlib
import os
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

MAX_FILES = 2000  # Beyond these, the half that was used longest ago is removed.
_SUFFIX = ".kernel"
_DIGEST_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path:
    """Return GPUFRAC_CACHE_DIR, or else the place that the platform has for a user's caches."""
    chosen = os.environ.get("GPUFRAC_CACHE_DIR")
    if chosen:
        return Path(chosen)
    if sys.platform == "win32":
        caches = os.environ.get("LOCALAPPDATA") or "~/AppData/Local"
    elif sys.platform == "darwin":
        caches = "~/Library/Caches"
    else:
        caches = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(caches).expanduser() / "gpufrac"


def source_digest(*sources: Path) -> str:
    """Return a digest for the keys of kernels: of the translator, and of these Python files and folders."""
    digest = hashlib.sha256()
    for source in (Path(__file__).parent, *sources):
        for path in sorted(source.rglob("*.py")) if source.is_dir() else [source]:
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _path(key: str) -> Path:
    return cache_folder() / (hashlib.sha256(key.encode()).hexdigest()[:32] + _SUFFIX)


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    try:
        stored = _path(key).read_bytes()
    except (OSError, RuntimeError):  # RuntimeError: the user has no home
        return None
    content = stored[_DIGEST_BYTES:]
    if stored[:_DIGEST_BYTES] != _digest(key, content):
        return None
    with suppress(OSError):
        _path(key).touch()
    return content


def write(key: str, content: bytes) -> None:
    """Store the content under a temporary name first, since other processes may be reading."""
    with suppress(OSError, RuntimeError):
        folder = cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, suffix=_SUFFIX, delete=False) as file:
            file.write(_digest(key, content) + content)
        os.replace(file.name, _path(key))
        files = list(folder.glob(f"*{_SUFFIX}"))
        if len(files) > MAX_FILES:
            for old in sorted(files, key=os.path.getmtime)[: MAX_FILES // 2]:
                old.unlink()
