"""Print pip constraints that pin each dependency to the lowest version that harhmm declares.

Packages that are named as arguments keep their pin in `constraints.txt` instead.
"""

import re
import sys
import tomllib
from pathlib import Path


def lowest(kept: list[str]) -> list[str]:
    """Return one constraint for each dependency, from the files in the current folder."""
    declared = tomllib.loads(Path("pyproject.toml").read_text())["project"]["dependencies"]
    pins = [re.sub(r"[>=]=([\w.]+).*", r"==\1", requirement) for requirement in declared]
    usual = Path("constraints.txt").read_text().splitlines()
    return [pin for pin in pins if pin.partition("==")[0] not in kept] + [
        pin for pin in usual if pin.partition("==")[0] in kept
    ]


if __name__ == "__main__":
    print("\n".join(lowest(sys.argv[1:])))
