"""The keys of a problem that are worth showing: those that are not at their defaults."""

from collections.abc import Mapping

_ZERO = ("0", "0.0", "[0.0]")
_DEFAULTS = {
    "kind": ("none",),
    "geometry": ("cartesian",),
    **dict.fromkeys(("diffusivity", "power"), ("1", "1.0")),
    **dict.fromkeys(("angle", "source", "initial", "velocity", "flow", "decay", "origin"), _ZERO),
}


def without_defaults(texts: Mapping[str, str]) -> list[tuple[str, str]]:
    """Return the keys with their texts. That of an unknown, as in unknowns.v.source, counts by its last part."""
    return [(key, text) for key, text in texts.items() if text not in _DEFAULTS.get(key.rpartition(".")[2], ())]
