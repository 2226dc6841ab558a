"""Passing a named tuple of arrays from one compiled function to another by its address.

Numba passes seven or more words for each array of a tuple. Writing, optimising and running the code
that copies them at every call costs more than most helpers themselves.
"""

import hashlib
from typing import Any

from numba import types
from numba.core import cgutils, imputils, registry
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_cast, lower_getattr_generic, models, register_model


class Reference(types.Type):
    """The address of a named tuple that a caller keeps. Its fields can be read by name."""

    def __init__(self, target: Any) -> None:
        self.target = target
        digest = hashlib.sha256(target.name.encode()).hexdigest()[:12]
        super().__init__(f"{target.instance_class.__name__}_{digest}")

    @property
    def key(self) -> Any:
        """Tell apart two classes of one name."""
        return self.name, self.target.instance_class

    def can_convert_to(self, typing: Any, other: Any) -> Any:
        """Stand in wherever the tuple itself is expected."""
        return typing.can_convert(self.target, other) and Conversion.safe


def by_reference(kind: Any) -> Any:
    """Return a reference to ``kind`` if that is a named tuple with arrays, or else ``kind``."""
    if isinstance(kind, types.BaseNamedTuple) and any(isinstance(k, types.Array) for k in kind):
        return Reference(kind)
    return kind


def by_value(kind: Any) -> Any:
    """Undo :func:`by_reference`."""
    return kind.target if isinstance(kind, Reference) else kind


def pass_as(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    """Convert an argument. A copy on the stack gives a tuple an address for the time of a call."""
    if isinstance(wanted, Reference) and not isinstance(kind, Reference):
        return cgutils.alloca_once_value(builder, value)
    return context.cast(builder, value, kind, wanted)


def in_place(context: Any, builder: Any, kind: Any, address: Any) -> tuple[Any, Any]:
    """Return the type and value of what is at ``address``, without copying its named tuples."""
    if isinstance(by_reference(kind), Reference):
        return Reference(kind), address
    if not isinstance(kind, types.BaseAnonymousTuple) or not len(kind):
        return kind, builder.load(address)
    fields = (cgutils.gep_inbounds(builder, address, 0, at) for at in range(len(kind)))
    parts = [in_place(context, builder, *part) for part in zip(kind, fields, strict=True)]
    kind = types.Tuple([part for part, _ in parts])
    return kind, context.make_tuple(builder, kind, [value for _, value in parts])


@register_model(Reference)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())

    def from_argument(self, builder: Any, value: Any) -> Any:
        # Nothing writes to the tuple, so LLVM may read its fields once, ahead of any loop.
        value.add_attribute("noalias")
        data = registry.cpu_target.target_context.target_data
        value.attributes.dereferenceable = self.be_type.pointee.get_abi_size(data)
        return value


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        fields = kind.target.fields
        return by_reference(kind.target[fields.index(name)]) if name in fields else None


@lower_getattr_generic(Reference)
def _read_field(context: Any, builder: Any, kind: Reference, address: Any, name: str) -> Any:
    position = kind.target.fields.index(name)
    field = cgutils.gep_inbounds(builder, address, 0, position)
    if isinstance(by_reference(kind.target[position]), Reference):
        return field
    return imputils.impl_ret_borrowed(context, builder, kind.target[position], builder.load(field))


@lower_cast(Reference, types.BaseNamedTuple)
def _read_tuple(context: Any, builder: Any, kind: Reference, wanted: Any, address: Any) -> Any:
    return context.cast(builder, builder.load(address), kind.target, wanted)
