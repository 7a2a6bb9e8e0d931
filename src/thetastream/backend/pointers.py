"""Call a model's functions through pointers, so that a kernel's code does not depend on theirs.

A *call* is a function's name in the model, with the types of its arguments. An entry point is given
a table of each call's number and address, which it leaves where its thread can find it. So one
kernel serves every version of a model whose calls return the same types.
"""

import pickle
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.imputils import fix_returning_optional
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

from thetastream._types import Indices, Kernel
from thetastream.backend import machine_code
from thetastream.backend.bytecode import digest
from thetastream.backend.libraries import built
from thetastream.backend.machine_code import MachineCode, type_key
from thetastream.backend.runtime import table_place

_WORD = cgutils.intp_t


class Call(NamedTuple):
    name: str
    arguments: tuple[Any, ...]

    @property
    def number(self) -> int:
        """What compiled code looks for in the table."""
        return int(digest(self.name, list(map(type_key, self.arguments)))[:15], 16)


@intrinsic  # type: ignore[untyped-decorator]
def use_table(typing_context: Any, address: Any) -> Any:
    """Make the table at an address that of this thread."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[0], table_place(builder))
        return context.get_dummy_value()

    return types.none(address), build


def _address_of(builder: Any, call: Call) -> Any:
    table = builder.inttoptr(builder.load(table_place(builder)), _WORD.as_pointer())
    before, search, found = builder.block, *(builder.append_basic_block() for _ in range(2))
    builder.branch(search)
    builder.position_at_end(search)
    row = builder.phi(table.type)
    row.add_incoming(table, before)
    row.add_incoming(builder.gep(row, [_WORD(2)]), search)
    builder.cbranch(builder.icmp_signed("==", builder.load(row), _WORD(call.number)), found, search)
    builder.position_at_end(found)
    return builder.load(builder.gep(row, [_WORD(1)]))


def pointer_to(name: str, function: Any) -> Kernel:
    """Return what a kernel calls in place of the model's function ``name``, once that is linked."""

    def stand_in(*arguments: Any) -> None:
        raise NotImplementedError("only compiled code can call this")

    stand_in.__name__ = stand_in.__qualname__ = function.__qualname__  # for messages

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = stand_in

        def generic(self, arguments: tuple[Any, ...], keywords: Any) -> Any:
            kinds = tuple(map(types.unliteral, arguments))
            return _code(function, kinds).return_type(*kinds)

    infer_global(stand_in, types.Function(Typing))

    @lower_builtin(stand_in, types.VarArg(types.Any))  # type: ignore[untyped-decorator]
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        call, convention = Call(name, signature.args), context.call_conv
        context.active_code_library.calls.add(call)
        kind = convention.get_function_type(signature.return_type, signature.args)
        callee = builder.inttoptr(_address_of(builder, call), kind.as_pointer())
        status, result = convention.call_function(
            builder, callee, signature.return_type, signature.args, arguments
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return fix_returning_optional(context, builder, signature, status, result)

    return stand_in


def _code(function: Any, arguments: tuple[Any, ...]) -> MachineCode:
    """Return a linked function's machine code, which is compiled if no process has done that."""
    symbol = machine_code.symbol_for(function.__qualname__, arguments)
    if symbol is None:
        raise TypeError(f"a model's function cannot be given {arguments}")
    if (code := machine_code.find(symbol)) is None:
        _, _, with_defaults, _ = function.get_call_template(arguments, {})
        compiled = function.overloads[tuple(with_defaults)]
        code = built(compiled.library, compiled.fndesc, symbol)
    return code


class Links(NamedTuple):
    """What an entry point needs beside its own code."""

    calls: Mapping[Call, Any]  # the key of the type that each must return
    callees: Sequence[MachineCode]

    @classmethod
    def of(cls, entry: Any, functions: Mapping[str, Any]) -> "Links":
        """Return those of an entry point that was just compiled for a model's linked functions."""
        (compiled,) = entry.overloads.values()
        calls = {call: _returned(call, functions) for call in compiled.library.calls}
        return cls(calls, machine_code.called_by(compiled.library._final_module))

    @classmethod
    def loaded(cls, pickled: bytes) -> "Links":
        """Return stored links, with their callees ready to be called."""
        links: Links = pickle.loads(pickled)
        for callee in links.callees:
            machine_code.load(callee)
        return links

    def pickled(self) -> bytes | None:
        """Return what ``loaded`` reads, or None if these cannot serve another process."""
        return machine_code.dumps(self) if all(c.is_portable for c in self.callees) else None

    def suit(self, functions: Mapping[str, Any]) -> bool:
        """Tell whether the entry point can call these functions. That compiles any new ones."""
        try:
            return all(_returned(call, functions) == kind for call, kind in self.calls.items())
        except Exception:  # a kernel of their own may make other calls, or else will say what fails
            return False

    def table(self, functions: Mapping[str, Any]) -> Indices:
        """Return the table for functions that suit."""
        codes = {call.number: _code(functions[call.name], call.arguments) for call in self.calls}
        return np.array([(number, machine_code.load(c)) for number, c in codes.items()], np.intp)


def _returned(call: Call, functions: Mapping[str, Any]) -> Any:
    code = _code(functions[call.name], call.arguments)
    return type_key(code.return_type) or code.symbol
