"""Names for the shapes that recur."""

from typing import Any, TypeVar

from jaxtyping import Array, Bool, Float, Int

Args = Any
Tree = TypeVar("Tree")
State = Float[Array, " n"]
Matrix = Float[Array, "n n"]
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Index = Int[Array, ""]
