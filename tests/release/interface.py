"""What a program can rely on: the public names, their arguments, and the commands' flags.

The description comes from the imported objects, so names that load on first use are in it too.
"""

import dataclasses
import importlib
import inspect

import typer

PLAIN = (bool, int, float, str, type(None))


def _literal(value):
    """The value as text, where that means the same in every process."""
    if isinstance(value, tuple | list) and all(isinstance(item, PLAIN) for item in value):
        return repr(tuple(value))
    return repr(value) if isinstance(value, PLAIN) else "..."


def arguments(function):
    """The signature as it would be written, without annotations: ["a", "b=1", "*", "c=None"]."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in constructor, such as an exception's
        return ["*args"]
    words = []
    for parameter in parameters:
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        if parameter.kind is parameter.KEYWORD_ONLY and not any(w[0] == "*" for w in words):
            words.append("*")
        default = "" if parameter.default is parameter.empty else f"={_literal(parameter.default)}"
        words.append(stars + parameter.name + default)
    return words


def _members(path, cls):
    yield path, arguments(cls)
    ours = [base for base in cls.__mro__ if base.__module__.startswith("jaxmig")]
    fields = (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    for name in [*fields, *getattr(cls, "__optional_keys__", ())]:
        if not name.startswith("_"):
            yield f"{path}.{name}", None
    for name in {name for base in ours for name in vars(base)} - set(fields):
        if not name.startswith("_") or name in ("__call__", "__getitem__", "__len__", "__iter__"):
            member = getattr(cls, name)
            yield f"{path}.{name}", arguments(member) if inspect.isroutine(member) else None
    for base in cls.__mro__[1:]:
        if base in ours or issubclass(base, Exception):
            yield f"{path} is a {base.__name__}", None


def names(package="jaxmig"):
    """Every public name, with its arguments if it takes any, or its items if it is a tuple."""
    module, found = importlib.import_module(package), {}
    unlisted = [
        n for n, value in vars(module).items() if n[0] != "_" and not inspect.ismodule(value)
    ]
    for name in getattr(module, "__all__", unlisted):
        value, path = getattr(module, name), f"{package}.{name}"
        if inspect.ismodule(value):
            found |= {path: None} | names(path)
        elif inspect.isclass(value):
            found |= dict(_members(path, value))
        elif isinstance(value, tuple):
            found |= {path: None} | {f"{path} has {_literal(item)}": None for item in value}
        else:
            found[path] = arguments(value) if callable(value) else None
    return found


def flags():
    """Every command's arguments and flags, with how each is given."""
    from jaxmig.cli._app import app

    root, found = typer.main.get_command(app), {}
    for name, command in {"": root, **root.commands}.items():
        prefix, position = f"jaxmig {name}".strip(), 0
        found[prefix] = []
        for parameter in command.params:
            spellings = [*parameter.opts, *parameter.secondary_opts]
            if parameter.param_type_name == "argument":
                position += 1
                spellings = [f"argument {position}"]
            traits = {
                "switch": getattr(parameter, "is_flag", False),
                "repeatable": parameter.multiple or parameter.nargs == -1,
                "required": parameter.required,
                f"default={_literal(parameter.default)}": parameter.default is not None,
            }
            for spelling in spellings:
                found[f"{prefix} {spelling}"] = [trait for trait, has in traits.items() if has]
    return found


def _split(words):
    """The positional names, the default of each name ("" if it has none), and the starred ones."""
    stars = {word.count("*") for word in words if word[0] == "*" and word != "*"}
    last = next((at for at, word in enumerate(words) if word[0] == "*"), len(words))
    defaults = dict(word.partition("=")[::2] for word in words if word[0] != "*")
    return list(defaults)[:last], defaults, stars


def broken_arguments(old, new):
    """Why a call that fits the signature `old` may not work, or not the same, with `new`."""
    (order, defaults, stars), (new_order, new_defaults, new_stars) = _split(old), _split(new)
    if new_order[: len(order)] != order:
        yield f"the positional arguments were {order} and are {new_order}"
    for count in stars - new_stars:
        yield f"the {'*' * count} argument is gone"
    for name, default in defaults.items():
        if name not in new_defaults:
            yield f"`{name}` is gone"
        elif default and new_defaults[name] != default:
            yield f"the default of `{name}` was {default} and is {new_defaults[name] or 'gone'}"
    for name, default in new_defaults.items():
        if not default and name not in defaults:
            yield f"`{name}` is new and required"


def broken_flag(old, new):
    """Why a command line that used a flag with the traits `old` may not work with `new`."""
    for trait in set(old) - set(new) - {"required"}:
        yield f"no longer {trait}"
    for trait in (set(new) - set(old)) & {"switch", "required"}:
        yield f"now {trait}"


def breaks(old, new, compare):
    """Everything in the description `old` that `new` does not keep, in words."""
    found = [f"{name}: gone" for name in old if name not in new]
    for name in old.keys() & new.keys():
        if old[name] is not None:
            reasons = ["cannot be called"] if new[name] is None else compare(old[name], new[name])
            found += [f"{name}: {reason}" for reason in reasons]
    for name, traits in new.items():
        command = " ".join(name.split()[:2])
        if compare is broken_flag and name not in old and command in old and "required" in traits:
            found.append(f"{name}: new and required")
    return sorted(found)
