"""Figures whose PDF files are fit for print. This is the only file that imports Matplotlib when it is loaded."""

from typing import Any

import matplotlib
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

_TRUETYPE = 42  # Matplotlib's default is Type 3, which many publishers refuse.


class PrintFigure(Figure):
    """A figure that embeds its fonts as TrueType, without changing Matplotlib's settings for other figures."""

    def savefig(self, fname: Any, *args: Any, **options: Any) -> None:
        # A document of several pages writes its fonts when it is closed, so all its pages must keep the user's setting.
        is_page = isinstance(fname, PdfPages)
        with matplotlib.rc_context({} if is_page else {"pdf.fonttype": _TRUETYPE, "ps.fonttype": _TRUETYPE}):
            super().savefig(fname, *args, **options)
