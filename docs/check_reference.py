"""Fails unless the built manual, in the given folder, has an entry for every public name."""

import re
import sys
from pathlib import Path
from types import ModuleType

import jaxmig

pages = "".join(page.read_text("utf-8") for page in Path(sys.argv[1]).glob("reference/*/*.html"))
entries = set(re.findall(r'id="(jaxmig[\w.]*)"', pages))
wanted = []
for name in jaxmig.__all__:
    value = getattr(jaxmig, name)
    if isinstance(value, ModuleType):
        wanted += [f"jaxmig.{name}.{member}" for member in value.__all__]
    elif isinstance(value, type) and issubclass(value, Exception):
        wanted.append(f"jaxmig.{name}")
if missing := [name for name in wanted if name not in entries]:
    sys.exit(f"The API reference lacks {', '.join(missing)}.")
