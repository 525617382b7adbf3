"""A figure whose files have no Type 3 fonts, which many publishers refuse."""

from typing import Any

import matplotlib
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure


class TrueTypeFigure(Figure):
    """Matplotlib reads the font type when it saves, and only from its global settings."""

    def savefig(self, fname: Any, **kwargs: Any) -> None:
        # PdfPages embeds its fonts later, and text encoded for another type would be garbled.
        later = isinstance(fname, PdfPages)
        with matplotlib.rc_context(None if later else {"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(fname, **kwargs)
