"""Redraws world_flows.png from jaxmig's own estimates, by the tutorial's first command."""

import tempfile
from pathlib import Path

from draw_plots import DATA, shrink

from jaxmig.cli import main

with tempfile.TemporaryDirectory() as folder:
    picture = Path(folder, "world_flows.png")
    arguments = [DATA / "stocks/un_2019_sheet.csv", "--wpp", DATA / "wpp2019", "--period", 2010]
    main(["flows", *map(str, [*arguments, "--out", Path(folder, "flows.csv"), "--plot", picture])])
    shrink(picture)
