"""What lasts for one call of a public function, such as `fit`.

A user's functions are traced again at each such call, so that any change in them is seen. Within
the call they are traced only once, however many data sets or runs it has.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import ParamSpec, TypeVar, cast

from jaxlik.core.jax_settings import standard_promotion
from jaxlik.progress import shown

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_remembered = contextvars.ContextVar[dict[Hashable, tuple[object, object]] | None](
    "jaxlik call", default=None
)


@contextlib.contextmanager
def new_call() -> Iterator[None]:
    """Begin a public call, which remembers nothing of any earlier one."""
    token = _remembered.set({})
    try:
        with standard_promotion():
            yield
    finally:
        _remembered.reset(token)


def public_call(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make each call of a function a `new_call`, with a progress bar if it takes long."""

    @functools.wraps(function)
    def as_new_call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with new_call():
            return function(*args, **kwargs)

    return shown(as_new_call)


def once_per_call(subject: object, key: Hashable, make: Callable[[], _Result]) -> _Result:
    """`make()`, or what it gave earlier in this public call for the same object and an equal key."""
    remembered = _remembered.get()
    if remembered is None:
        return make()
    if (id(subject), key) not in remembered:
        # The subject is kept too, so that no other object can take its id.
        remembered[id(subject), key] = subject, make()
    return cast(_Result, remembered[id(subject), key][1])
