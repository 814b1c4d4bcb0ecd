"""Names for the values that no static type can describe."""

from typing import Any, TypeAlias

# A number, a NumPy array or a JAX array, in code that serves them all. JAX's stubs give the union
# of these hardly any operation.
Numeric: TypeAlias = Any
# Arrays in nested containers, as `jax.tree` takes them.
PyTree: TypeAlias = Any
# `jax.Device`, which JAX does not export as a type.
Device: TypeAlias = Any
# What `json.loads` gives. Stored results keep their keys for good, so a record is plain data.
Json: TypeAlias = Any
Record: TypeAlias = dict[str, Json]
