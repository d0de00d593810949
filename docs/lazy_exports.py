"""Tells the API reference what the packages that load lazily export: what their stubs list."""

import importlib
from typing import Any

import griffe


class LazyExports(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        for module in pkg.members.values():
            if not module.is_alias and module.is_module and "lazy_loader" in module.members:
                module.exports = list(importlib.import_module(module.path).__all__)
