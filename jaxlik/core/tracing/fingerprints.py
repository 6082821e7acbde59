"""Tell whether two traced programs compute the same thing."""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jaxlik.core.tracing.jaxprs import (
    JAXPR_TYPES,
    Program,
    constants_of,
    opened,
    unexpanded_settings,
)

_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic, np.dtype)
_DERIVATIVE_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")
_ONLY_RAISES = "equinox._errors"
"""Its callbacks, which Diffrax uses, hold only messages, and a random tag that is new in each trace."""


def digest(*parts: object) -> str:
    """A name for some text and arrays that is the same in any process."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(f"{part.dtype}{part.shape}".encode())
            state.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        else:
            text = str(part).encode(errors="backslashreplace")
            state.update(b"%d:%b" % (len(text), text))
    return state.hexdigest()


class Fingerprint(NamedTuple):
    """Programs with equal fingerprints compute the same values."""

    digest: str
    """Of the operations, their order and their constants. It is the same in any process."""
    objects: tuple[Hashable, ...] = ()
    """The Python objects that the program holds, such as callbacks, which no digest can describe."""

    @classmethod
    def joined(cls, parts: Iterable["Fingerprint"]) -> "Fingerprint":
        digests, objects = zip(*parts, strict=True)
        return cls(digest(*digests), sum(objects, ()))


def fingerprint(program: Program, *, with_constants: bool = True) -> Fingerprint:
    """Without `with_constants`, the arrays that it closes over count by shape and type alone."""
    reader = _Reader()
    constants = constants_of(program) if with_constants else ()
    found = digest(reader.equations(program), reader.value(constants))
    return Fingerprint(found, tuple(reader.objects))


class _Reader:
    """Describes a program as text, and sets aside the objects that text cannot describe."""

    def __init__(self) -> None:
        self.objects: list[Hashable] = []
        self._seen: dict[int, tuple[object, str]] = {}
        """The inner programs and functions met so far, by id. Most are met many times."""

    def equations(self, program: Program) -> str:
        body = opened(program)
        inputs = [*body.constvars, *body.invars]
        numbers = {id(variable): str(number) for number, variable in enumerate(inputs)}

        def name(atom: object) -> str:
            if isinstance(atom, Literal):
                return self.value(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
            return numbers[id(atom)]

        lines = [str(variable.aval) for variable in inputs]
        for equation in body.eqns:
            primitive, settings = equation.primitive.name, equation.params
            if primitive in _DERIVATIVE_RULES:  # The rule shows only once it has been applied.
                settings = {k: v for k, v in settings.items() if isinstance(v, JAXPR_TYPES)}
            operands = ",".join(map(name, equation.invars))
            lines.append(f"{primitive}{self.value(settings)}({operands})")
            for place, variable in enumerate(equation.outvars):
                numbers[id(variable)] = f"{len(lines)}.{place}"
        return digest("\n".join(lines), *map(name, body.outvars))

    def value(self, value: object) -> str:
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, tuple | list):
            return f"[{','.join(map(self.value, value))}]"
        if isinstance(value, dict):
            return self.value(list(value.items()))
        if isinstance(value, (*JAXPR_TYPES, types.FunctionType)):
            return self._only_once(value)
        if isinstance(value, functools.partial):
            return self.value((value.func, value.args, value.keywords))
        if (numbers := _numbers_in(value)) is not None:
            return digest(numbers) if numbers.ndim else f"{numbers.dtype}{numbers.tobytes().hex()}"
        if settings := unexpanded_settings(value):
            return type(value).__name__ + self.value(settings)
        if _is_setting_of_jax(value):
            return repr(value)
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            self.objects.append(type(value))
            fields = dataclasses.fields(value)
            return self.value([getattr(value, field.name, None) for field in fields])
        self.objects.append(_comparable(value))
        return type(value).__name__

    def _only_once(self, value: "Program | types.FunctionType") -> str:
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "itself"  # A function can be in its own closure.
            if isinstance(value, types.FunctionType):
                text = self._function(value)
            else:
                text = self.equations(value) + self.value(constants_of(value))
            self._seen[id(value)] = value, text
        return self._seen[id(value)][1]

    def _function(self, function: types.FunctionType) -> str:
        """A callback reads its globals as it runs, so their values are no part of the program."""
        module, name = function.__globals__.get("__name__", ""), function.__code__.co_qualname
        if not module.startswith("jax."):
            self.objects += [function.__code__, _SameObject(function.__globals__)]
        if module == _ONLY_RAISES:
            return name
        closure = [cell.cell_contents for cell in function.__closure__ or () if cell != _EMPTY_CELL]
        return self.value((name, closure, function.__defaults__, function.__kwdefaults__))


_EMPTY_CELL = types.CellType()


def _is_from_jax(value: object) -> bool:
    is_jaxs = type(value).__module__.partition(".")[0] in ("jax", "jaxlib")
    return is_jaxs and not isinstance(value, jax.core.Tracer)


def _is_setting_of_jax(value: object) -> bool:
    """Such as a precision or a sharding, which its `repr` describes in full."""
    may_run_python = callable(value) and not isinstance(value, jax.sharding.Mesh)
    return _is_from_jax(value) and not may_run_python and " at 0x" not in repr(value)


def _numbers_in(value: object) -> np.ndarray | None:
    """An array's numbers, or `None` for what is no array or is known only when a program runs."""
    is_array = isinstance(value, np.ndarray) or (
        _is_from_jax(value) and hasattr(value, "__array__")
    )
    if not is_array:
        return None
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    numbers = np.asarray(value)
    return None if numbers.dtype.hasobject else numbers


class _SameObject:
    """Compares an object that has no hash by its identity."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _SameObject) and self.value is other.value


def _comparable(value: object) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return _SameObject(value)
    return _SameObject(value) if isinstance(value, jax.core.Tracer) else value
