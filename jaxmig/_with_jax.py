"""Imports a module as soon as JAX is imported, without being the one to import JAX."""

import importlib
import sys
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any


class _Watcher:
    """Finds JAX as Python would, and leaves once JAX has loaded."""

    def __init__(self, follower: str) -> None:
        self.follower = follower

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path, target) if name == "jax" else None
        if spec is None or spec.loader is None:
            return None
        load = spec.loader.exec_module

        def load_both(module: ModuleType) -> None:
            load(module)
            if self in sys.meta_path:
                sys.meta_path.remove(self)
                importlib.import_module(self.follower)

        spec.loader.exec_module = load_both
        return spec


def import_with_jax(name: str) -> None:
    """Import the module `name` now if JAX is loaded, and otherwise right after JAX."""
    if "jax" in sys.modules:
        importlib.import_module(name)
    else:
        sys.meta_path.insert(0, _Watcher(name))
