"""Checks jaxtyping annotations while the tests run, and leaves every other annotation alone."""

import functools
import inspect

import jax
from jaxtyping import AbstractArray


def check(function):
    signature = inspect.signature(function)

    def verify(name, value, annotation):
        shaped = inspect.isclass(annotation) and issubclass(annotation, AbstractArray)
        if shaped and isinstance(value, jax.Array) and not isinstance(value, annotation):
            raise TypeError(f"{name} is {value.dtype}{list(value.shape)}, not {annotation}")

    @functools.wraps(function)
    def checked(*args, **kwargs):
        for name, value in signature.bind(*args, **kwargs).arguments.items():
            verify(name, value, signature.parameters[name].annotation)
        result = function(*args, **kwargs)
        verify("the result", result, signature.return_annotation)
        return result

    return checked
