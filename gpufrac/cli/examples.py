"""The example sweep files that ship with the package."""

import shutil
from pathlib import Path

from gpufrac.checks import choice
from gpufrac.errors import InputError

DEFAULT = "subdiffusion"


def _folder() -> Path:
    package = Path(__file__).parents[1]
    return package / "examples" if (package / "examples").is_dir() else package.parent / "data" / "examples"


def examples() -> dict[str, str]:
    """The first line of each, by name."""
    files = sorted(_folder().glob("*.toml"))
    return {file.stem: file.read_text(encoding="utf-8").split("\n")[0].lstrip("# ") for file in files}


def write_example(name: str, target: Path | None, overwrite: bool) -> list[Path]:
    """Copy an example and its data files, whose names start with its own."""
    name = choice("example", name.removesuffix(".toml"), examples())
    source, target = _folder() / f"{name}.toml", target or Path(f"{name}.toml")
    data = (file for file in sorted(_folder().glob(f"{name}-*")) if file.suffix != ".toml")
    copies = {target: source} | {target.parent / file.name: file for file in data}
    if not target.parent.is_dir() or target.is_dir():
        raise InputError(f"output = {target} must be a file in a folder that exists")
    for destination, origin in copies.items():
        reusable = destination != target and destination.is_file() and destination.read_bytes() == origin.read_bytes()
        if destination.exists() and not (overwrite or reusable):
            raise InputError(f"{destination} exists already; pass -o with another name, or --overwrite")
    for destination, origin in copies.items():
        shutil.copyfile(origin, destination)
    return list(copies)
