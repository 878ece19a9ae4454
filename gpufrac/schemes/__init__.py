"""Each scheme as data, and the compression of its memory kernel. `SCHEMES` is the only list of them."""

from gpufrac.schemes.bdf import BDF2, CORRECTED_BDF
from gpufrac.schemes.crank_nicolson import CN, CNC
from gpufrac.schemes.euler import BE, EXPLICIT
from gpufrac.schemes.l1 import L1, L1C, PCDG
from gpufrac.schemes.radau import RADAU, RADAU5

SCHEMES = {
    scheme.name: scheme for scheme in (BE, BDF2, L1, EXPLICIT, CN, PCDG, *CORRECTED_BDF, CNC, L1C, RADAU5, RADAU)
}

# What else people call them, in lower case and without signs. The weights of `be` are those of Grünwald and Letnikov.
OTHER_NAMES = {
    **dict.fromkeys(("gl", "grunwald", "grünwald", "grunwaldletnikov", "grünwaldletnikov", "gruenwaldletnikov"), "be"),
    **dict.fromkeys(("bdf1", "backwardeuler", "impliciteuler", "implicit"), "be"),
    **dict.fromkeys(("fe", "forwardeuler", "expliciteuler"), "explicit"),
    **dict.fromkeys(("cranknicolson", "cranknicholson"), "cn"),
    **dict.fromkeys(("adaptive", "radauiia"), "radau"),
}
