from importlib.util import find_spec

from ububu_dist.cli.options import Directory
from ububu_dist.errors import UbubuError, install_remedy

_FILE = "report.html"


def command(directory: Directory) -> None:
    """Write DIR/report.html: one self-contained page, for unfinished runs too."""
    if find_spec("matplotlib") is None:
        raise UbubuError(f"The report needs matplotlib. {install_remedy('report')}")

    from ububu_dist.base.text import printable
    from ububu_dist.report.html.page import render_page
    from ububu_dist.store.folder import Folder
    from ububu_dist.store.outcome import read_steadily

    page, folder = read_steadily(directory, render_page), Folder(directory)
    folder.write(_FILE, page.encode())
    print(printable(f"Wrote {folder.location.rstrip('/')}/{_FILE}"))
