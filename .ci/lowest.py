"""Print the lowest version that pyproject.toml allows of each package that users install, as requirements."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [project["optional-dependencies"][name] for name in ("arviz", "numpyro", "pymc", "report", "stan")]
for requirements in (project["dependencies"], *extras):
    for requirement in requirements:
        if bound := re.match(r"(.+?)>=([\d.]+)", requirement):
            print(f"{bound[1]}=={bound[2]}")
