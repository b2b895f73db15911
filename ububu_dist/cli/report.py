from importlib.util import find_spec

from ububu_dist.cli.options import Directory
from ububu_dist.errors import UbubuError, install_remedy

_FILE = "report.html"


def command(directory: Directory) -> None:
    """Write DIR/report.html: one self-contained page, for unfinished runs too."""
    if find_spec("matplotlib") is None:
        raise UbubuError(f"The report needs matplotlib. {install_remedy('report')}")

    from ububu_dist.base.text import printable
    from ububu_dist.report.html.batch_page import render_batch_page
    from ububu_dist.report.html.page import render_page
    from ububu_dist.store.batch import open_stored_batch
    from ububu_dist.store.fits import Fits
    from ububu_dist.store.folder import Folder
    from ububu_dist.store.outcome import read_steadily

    batch, folder = open_stored_batch(directory), Folder(directory)
    page = render_batch_page(Fits(batch)) if batch else read_steadily(directory, render_page)
    folder.write(_FILE, page.encode())
    print(printable(f"Wrote {folder.location.rstrip('/')}/{_FILE}"))
