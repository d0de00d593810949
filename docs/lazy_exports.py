"""Tells the API reference what the packages that load lazily export: all that their stubs list."""

from typing import Any

import griffe


class LazyExports(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        for module in pkg.members.values():
            if not module.is_alias and module.is_module and "lazy_loader" in module.members:
                names = (name for name, member in module.members.items() if member.is_alias)
                module.exports = [name for name in names if name != "lazy_loader"]
