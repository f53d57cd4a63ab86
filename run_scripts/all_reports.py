"""Regenerate reports/ by running every study. Arguments are passed on to each."""

import subprocess
import sys
from pathlib import Path

STUDIES = ["short_column", "cooling_fin", "sellar", "wing"]
# These take minutes, and most need the extra `examples`.
HEAVY_STUDIES = ["turbojet", "wind_tower", "aviary_mission", "aerostructural_wing"]
HEAVY_STUDIES += ["dymos_trajectory", "dymos_shooting"]

if __name__ == "__main__":
    for study in STUDIES + HEAVY_STUDIES:
        script = Path(__file__).with_name(f"{study}.py")
        subprocess.run([sys.executable, script, *sys.argv[1:]], check=True)
