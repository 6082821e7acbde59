"""What tells one likelihood from another, so that equal ones can share their compiled functions."""

import threading
import uuid
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax

from jaxlik.core.tracing.fingerprints import Fingerprint

_known: weakref.WeakValueDictionary[Hashable, "Code"] = weakref.WeakValueDictionary()
_lock = threading.RLock()
_LOCAL = "local "


class Code:
    """Stands for some functions of a user's. All that trace alike have the same `Code`.

    Whatever is compiled from them lasts as long as this object, which their models and fits hold.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self._fingerprint: Fingerprint | None = None
        self.jitted = jax.jit(lambda call, *arguments: call(*arguments), static_argnums=0)
        """Calls a hashable function, compiled. JAX frees what it compiled along with this."""

    @property
    def holds_objects(self) -> bool:
        """Whether it calls back into Python. Its name then means nothing in another process."""
        return self.name.startswith(_LOCAL)

    @classmethod
    def of(cls, fingerprint: Fingerprint) -> "Code":
        if not fingerprint.objects:
            return _named(fingerprint.digest)
        # The table must not hold the objects themselves, which may refer to the model.
        with _lock:
            code = _known.get(hash(fingerprint))
            if code is None or code._fingerprint != fingerprint:
                code = _known[hash(fingerprint)] = _named(_LOCAL + uuid.uuid4().hex)
                code._fingerprint = fingerprint
            return code

    def __reduce__(self) -> tuple[Callable[[str], "Code"], tuple[str]]:
        # By name, so that a worker that is sent one model twice compiles it once.
        return _named, (self.name,)


def _named(name: str) -> Code:
    with _lock:
        return _known.get(name) or _known.setdefault(name, Code(name))


BUILT_IN = _named("built in")
"""In place of a user's code, for a likelihood that has none."""


class Identity(NamedTuple):
    """Likelihoods of one identity and layout compute the same, given the same constants and data."""

    name: tuple[Hashable, ...] = ()
    """What jaxlik's part of it is. Checkpoints record this."""
    code: Code = BUILT_IN

    @classmethod
    def joined(
        cls, name: tuple[Hashable, ...], parts: Sequence["Identity"], *more: Fingerprint
    ) -> "Identity":
        """That of a likelihood which jaxlik builds from several, and from more of a user's functions."""
        name = (*name, *(part.name for part in parts))
        if not more and all(part.code is BUILT_IN for part in parts):
            return cls(name)
        codes = [
            Fingerprint(part.code.name, (part.code,) * part.code.holds_objects) for part in parts
        ]
        return cls(name, Code.of(Fingerprint.joined([*codes, *more])))

    def variant(self, *name: Hashable) -> "Identity":
        """That of a likelihood which jaxlik builds on this one."""
        return Identity(self.name + name, self.code)
