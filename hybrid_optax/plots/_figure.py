"""A Matplotlib figure that saves without Type 3 fonts, which many publishers refuse."""

from typing import Any

import matplotlib
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure


class TrueTypeFigure(Figure):
    """A figure that embeds TrueType fonts in PDF and PostScript files.

    Matplotlib reads the font type only from its global settings, at the time of saving. `savefig`
    therefore overrides those settings for the duration of the call.
    """

    def savefig(self, fname: Any, **kwargs: Any) -> None:
        # PdfPages embeds its fonts later, and text encoded for another type would be garbled.
        embeds_later = isinstance(fname, PdfPages)
        with matplotlib.rc_context(
            None if embeds_later else {"pdf.fonttype": 42, "ps.fonttype": 42}
        ):
            super().savefig(fname, **kwargs)
