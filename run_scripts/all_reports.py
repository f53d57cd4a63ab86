"""Regenerate reports/ by running every study. Arguments are passed on to each."""

import subprocess
import sys
from pathlib import Path

STUDIES = ["short_column", "cooling_fin", "sellar", "dymos_climb", "wing"]

if __name__ == "__main__":
    for study in STUDIES:
        script = Path(__file__).with_name(f"{study}.py")
        subprocess.run([sys.executable, script, *sys.argv[1:]], check=True)
