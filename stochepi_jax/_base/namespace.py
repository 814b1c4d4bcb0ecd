"""The `y` and `p` that a model's functions receive."""

from collections.abc import Iterator, Mapping

from .errors import suggest
from .types import Numeric


class UnknownNameError(AttributeError, KeyError):
    def __str__(self) -> str:
        return self.args[0]


class Namespace(Mapping[str, Numeric]):
    """A read-only mapping whose entries are attributes too: `y.S` is `y["S"]`."""

    __slots__ = ("_entries", "_kind")

    def __init__(self, kind: str, entries: Mapping[str, Numeric]) -> None:
        object.__setattr__(self, "_kind", kind)
        object.__setattr__(self, "_entries", dict(entries))

    def __getattr__(self, name: str) -> Numeric:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __getitem__(self, name: str) -> Numeric:
        if name not in self._entries:
            raise UnknownNameError(f"no {self._kind} '{name}'; {suggest(name, self._entries)}")
        return self._entries[name]

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a model is immutable; use with_parameters or with_initial")

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __dir__(self) -> list[str]:
        return [*self._entries, *super().__dir__()]

    def __reduce__(self) -> tuple[object, ...]:
        return Namespace, (self._kind, self._entries)

    def __repr__(self) -> str:
        return repr(self._entries)
