"""A builder of LLVM's intermediate representation (IR) as text, by way of Python's operators.

An operation on a `Value` appends an instruction to its `Function` and returns the result as a new `Value`. A
floating-point value is always a vector, with one lane for each trajectory. Control flow is emitted likewise:

    total = code.variable(0.0)
    for i in code.range(0, size):    # Python runs the body once, and so emits a loop.
        total += array[i]
    with code.when((total < 0).any()):
        total.set_where(total < 0, 0.0)

The builder keeps the IR in static single assignment (SSA) form, by adding the phi nodes that a `Variable` needs after a
branch or at the head of a loop. llvmlite has a builder too, but that takes several times as long as LLVM does to
compile the result.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache, reduce
from typing import TypeAlias

#: The number of trajectories in a vector. LLVM splits the vector where the processor's registers are narrower.
LANES = 8

# The LLVM types in use, which a `Value` calls its kind.
#: A double in each lane.
VECTOR = f"<{LANES} x double>"
#: A truth value in each lane.
MASK = f"<{LANES} x i1>"
#: The bits of a double in each lane, as an integer.
BITS = f"<{LANES} x i64>"
#: One integer for all lanes, such as an index.
INTEGER = "i64"
#: One truth value for all lanes, on which the code can branch.
BOOLEAN = "i1"
#: A pointer to an array of vectors.
VECTORS = f"{VECTOR}*"
#: A pointer to an array of integers.
INTEGERS = "i64*"
#: A pointer to an array of single doubles.
DOUBLES = "double*"

#: A value, or a Python number that stands for a constant of the kind that is needed.
Operand: TypeAlias = "Value | float"


@lru_cache(maxsize=1024)
def _literal(number: float, kind: str) -> str:
    """Return the IR of a constant. A double is written as its bits, so that nothing is rounded."""
    if kind == INTEGER:
        return str(int(number))
    text = f"i64 {int(number)}" if kind == BITS else f"double 0x{struct.pack('>d', number).hex()}"
    return f"<{', '.join([text] * LANES)}>"


class Value:
    """A vector, a mask, an integer or a pointer in the function that is being emitted.

    `text` is its SSA name or its literal, and `kind` its LLVM type. A pointer can be indexed, and moved by adding an
    integer.
    """

    def __init__(self, code: Function, text: str, kind: str) -> None:
        self.code = code
        self.text = text
        self.kind = kind

    def __str__(self) -> str:
        return f"{self.kind} {self.text}"

    def like(self, other: Operand) -> Value:
        """Return `other` as a value. A Python number becomes a constant of this value's kind."""
        return other if isinstance(other, Value) else self.code.number(other, self.kind)

    def apply(self, instruction: str, other: Operand, kind: str | None = None) -> Value:
        """Emit a binary instruction. Its result has the given `kind`, or else that of this value."""
        return self.code.emit(f"{instruction} {self}, {self.like(other).text}", kind or self.kind)

    def _arithmetic(self, name: str, other: Operand) -> Value:
        return self.apply(f"f{name}{self.code.flags}" if self.kind == VECTOR else name, other)

    def _compare(self, name: str, other: Operand) -> Value:
        """Emit a comparison. It is signed for integers, and ordered for doubles, so it is false where either is NaN."""
        if self.kind == VECTOR:
            instruction = f"fcmp o{name}"
        elif name == "eq":
            instruction = "icmp eq"
        else:
            instruction = f"icmp s{name}"
        return self.apply(instruction, other, BOOLEAN if self.kind == INTEGER else MASK)

    def __add__(self, other: Operand) -> Value:
        if not self.kind.endswith("*"):
            return self._arithmetic("add", other)
        offset = other if isinstance(other, Value) else self.code.number(other, INTEGER)
        return self.code.emit(f"getelementptr {self.kind[:-1]}, {self}, {offset}", self.kind)

    def __sub__(self, other: Operand) -> Value:
        return self._arithmetic("sub", other)

    def __mul__(self, other: Operand) -> Value:
        return self._arithmetic("mul", other)

    def __truediv__(self, other: Operand) -> Value:
        return self.apply("fdiv", other)

    def __radd__(self, other: float) -> Value:
        return self + other

    def __rsub__(self, other: float) -> Value:
        return self.like(other) - self

    def __rmul__(self, other: float) -> Value:
        return self * other

    def __rtruediv__(self, other: float) -> Value:
        return self.like(other) / self

    def __neg__(self) -> Value:
        return self.code.emit(f"fneg {self}", VECTOR)

    def __abs__(self) -> Value:
        return self.code.intrinsic("fabs", self)

    def __lt__(self, other: Operand) -> Value:
        return self._compare("lt", other)

    def __le__(self, other: Operand) -> Value:
        return self._compare("le", other)

    def __gt__(self, other: Operand) -> Value:
        return self._compare("gt", other)

    def __ge__(self, other: Operand) -> Value:
        return self._compare("ge", other)

    def equals(self, other: Operand) -> Value:
        return self._compare("eq", other)

    def __and__(self, other: Operand) -> Value:
        return self.apply("and", other)

    def __or__(self, other: Operand) -> Value:
        return self.apply("or", other)

    def __invert__(self) -> Value:
        true = "true" if self.kind == BOOLEAN else self.code.mask(True).text
        return self.code.emit(f"xor {self}, {true}", self.kind)

    def __lshift__(self, bits: int) -> Value:
        return self.apply("shl", bits)

    def __rshift__(self, bits: int) -> Value:
        return self.apply("lshr", bits)

    def __getitem__(self, index: Operand) -> Value:
        return self.code.emit(f"load {self.kind[:-1]}, {self + index}, align 8", self.kind[:-1])

    def __setitem__(self, index: Operand, value: Operand) -> None:
        value = value if isinstance(value, Value) else self.code.number(value, self.kind[:-1])
        self.code.do(f"store {value}, {self + index}, align 8")

    def __bool__(self) -> bool:
        raise TypeError("Its value is known only when the code runs. Use Function.when, or choose.")

    def cast(self, kind: str, how: str = "bitcast") -> Value:
        """Convert to another kind by the instruction `how`, which by default keeps the bits."""
        return self.code.emit(f"{how} {self} to {kind}", kind)

    def choose(self, if_true: Operand, if_false: Operand) -> Value:
        """Return `if_true` in the lanes where this condition holds, and `if_false` in the others."""
        template = if_true if isinstance(if_true, Value) else if_false
        template = template if isinstance(template, Value) else self.code.number(template)
        return self.code.emit(f"select {self}, {template.like(if_true)}, {template.like(if_false)}", template.kind)

    def any(self) -> Value:
        """Return whether this mask is true in any lane."""
        return self.code.emit(f"icmp ne {self.cast(f'i{LANES}')}, 0", BOOLEAN)

    def count(self) -> Value:
        """Return the number of lanes in which this mask is true."""
        self.code.module.declarations.add(f"declare {INTEGER} @llvm.ctpop.{INTEGER}({INTEGER})")
        return self.code.call(f"llvm.ctpop.{INTEGER}", INTEGER, self.cast(f"i{LANES}").cast(INTEGER, "zext"))

    def at_least(self, other: Operand) -> Value:
        """Return the larger of the two, and `other` where either is NaN."""
        return (self > other).choose(self, other)

    def at_most(self, other: Operand) -> Value:
        """Return the smaller of the two, and `other` where either is NaN."""
        return (self < other).choose(self, other)

    def sqrt(self) -> Value:
        return self.code.intrinsic("sqrt", self)


class Variable(Value):
    """A value that can be assigned again, inside loops and branches too.

    It is a mutable object, so every Python name for it sees its latest value.
    """

    def set(self, value: Operand) -> None:
        self.text = self.like(value).text

    def set_where(self, condition: Value, value: Operand) -> None:
        """Assign `value` in the lanes where the condition holds."""
        self.set(condition.choose(value, self))

    def __iadd__(self, other: Operand) -> Variable:
        self.set(self + other)
        return self

    def __isub__(self, other: Operand) -> Variable:
        self.set(self - other)
        return self


class IrModule:
    """The functions that are compiled together, and the declarations of the intrinsics that they call.

    Its vectors may have fewer `lanes` than usual. The kinds keep their names, and only the final text is narrowed.
    """

    def __init__(self, lanes: int = LANES) -> None:
        self.lanes = lanes
        self.declarations: set[str] = set()
        self.functions: list[Function] = []

    def __str__(self) -> str:
        text = "\n".join([*sorted(self.declarations), *map(str, self.functions)])
        return text if self.lanes == LANES else _narrow(text, self.lanes)


def _narrow(text: str, lanes: int) -> str:
    """Return the IR with so many lanes in its vector types, constants, intrinsics, and masks that are integers."""
    text = text.replace(f"<{LANES} x ", f"<{lanes} x ").replace(f".v{LANES}f64", f".v{lanes}f64")
    text = re.sub(rf"<(\w+ -?\w+)(?:, \1){{{LANES - 1}}}>", lambda match: f"<{', '.join([match[1]] * lanes)}>", text)
    return re.sub(rf"\bi{LANES}\b", f"i{lanes}", text)


class Function:
    """A function that is being emitted. Instructions are appended to its current basic block."""

    def __init__(self, module: IrModule, name: str, result: str, *kinds: str, fuse: bool = False) -> None:
        """Add a function to the module, with a result of the kind `result` and arguments of the given `kinds`.

        With `fuse`, LLVM may contract a product and a sum into a fused multiply-add, which rounds once.
        """
        module.functions.append(self)
        self.module = module
        self.flags = " contract" if fuse else ""
        self.arguments = [Value(self, f"%a{i}", kind) for i, kind in enumerate(kinds)]
        self._lines = [f"define {result} @{name}({', '.join(map(str, self.arguments))}) noinline nounwind {{", "entry:"]
        self._label = "entry"
        self._count = 0
        self._variables: list[Variable] = []
        #: Every variable gets a new name at the head of a loop. If the loop does not assign it, that name is an alias.
        self._aliases: dict[str, str] = {}

    def __str__(self) -> str:
        def resolve_alias(match: re.Match[str]) -> str:
            name = match[0]
            while name in self._aliases:
                name = self._aliases[name]
            return name

        return re.sub(r"%w\d+", resolve_alias, "\n".join([*self._lines, "}"]))

    def _fresh_name(self, prefix: str) -> str:
        self._count += 1
        return f"{prefix}{self._count}"

    def do(self, instruction: str) -> None:
        """Append an instruction that has no result."""
        self._lines.append(instruction)

    def emit(self, instruction: str, kind: str) -> Value:
        """Append an instruction, and return its result."""
        name = self._fresh_name("%v")
        self._lines.append(f"{name} = {instruction}")
        return Value(self, name, kind)

    def number(self, number: float, kind: str = VECTOR) -> Value:
        """Return a constant. In a vector, it fills every lane."""
        return Value(self, _literal(number, kind), kind)

    def mask(self, truth: bool) -> Value:
        """Return a constant mask that is the same in every lane."""
        return Value(self, f"<{', '.join(['i1 true'] * LANES)}>" if truth else "zeroinitializer", MASK)

    def spread(self, number: Value) -> Value:
        """Broadcast one double to every lane."""
        first = self.emit(f"insertelement {VECTOR} undef, {number}, i32 0", VECTOR)
        return self.emit(f"shufflevector {first}, {VECTOR} undef, <{LANES} x i32> zeroinitializer", VECTOR)

    def local(self, kind: str, count: int = 1) -> Value:
        """Return a pointer to `count` items on the stack. They are allocated once, in the entry block."""
        name = self._fresh_name("%v")
        self._lines.insert(2, f"{name} = alloca {kind}, i64 {count}")
        return Value(self, name, f"{kind}*")

    def variable(self, start: Operand) -> Variable:
        """Declare a variable, which lives until the end of the enclosing loop or branch."""
        start = start if isinstance(start, Value) else self.number(start)
        self._variables.append(Variable(self, start.text, start.kind))
        return self._variables[-1]

    def call(self, callee: str | Value, result: str, *arguments: Value) -> Value:
        """Emit a call. `callee` is the name of a function in this module, or the address of any other."""
        signature = f"{result} ({', '.join(argument.kind for argument in arguments)})*"
        target = f"@{callee}" if isinstance(callee, str) else callee.cast(signature, "inttoptr").text
        instruction = f"call {result} {target}({', '.join(map(str, arguments))})"
        if result != "void":
            return self.emit(instruction, result)
        self.do(instruction)
        return Value(self, "", result)

    def intrinsic(self, name: str, *arguments: Value) -> Value:
        """Emit a call of one of LLVM's vector intrinsics, such as "sqrt"."""
        name = f"llvm.{name}.v{LANES}f64"
        self.module.declarations.add(f"declare {VECTOR} @{name}({', '.join([VECTOR] * len(arguments))})")
        return self.call(name, VECTOR, *arguments)

    def finish(self, result: Value | None = None) -> None:
        """Emit the return instruction."""
        self.do(f"ret {'void' if result is None else result}")

    def begin(self, label: str) -> None:
        """Start a new basic block."""
        self._label = label
        self._lines.append(f"{label}:")

    @contextmanager
    def while_(self, condition: Callable[[], Value]) -> Iterator[None]:
        """Emit a loop around the body of the `with` statement. `condition` emits the test at its head."""
        head = self._fresh_name("head")
        body = self._fresh_name("body")
        after = self._fresh_name("after")
        before = self._label
        self.do(f"br label %{head}")
        self.begin(head)

        # Which variables need a phi node is known only after the body, so a placeholder keeps their place.
        head_line = len(self._lines)
        placeholder = f"; {head}"
        self.do(placeholder)
        outer = [(variable, variable.text, self._fresh_name("%w")) for variable in self._variables]
        for variable, _, name_in_loop in outer:
            variable.text = name_in_loop

        self.do(f"br {condition()}, label %{body}, label %{after}")
        self.begin(body)
        yield
        self.do(f"br label %{head}")

        phi_nodes = []
        for variable, name_before, name_in_loop in outer:
            if variable.text == name_in_loop:
                self._aliases[name_in_loop] = name_before
                variable.text = name_before
            else:
                incoming = f"[{name_before}, %{before}], [{variable.text}, %{self._label}]"
                phi_nodes.append(f"{name_in_loop} = phi {variable.kind} {incoming}")
                variable.text = name_in_loop
        # `local` may have inserted lines above the placeholder.
        self._lines[self._lines.index(placeholder, head_line)] = "\n".join(phi_nodes)
        del self._variables[len(outer) :]
        self.begin(after)

    def range(self, start: Operand, stop: Operand) -> Iterator[Value]:
        """Emit a counted loop around the body of a `for` statement. It yields the index once."""
        index = self.variable(start if isinstance(start, Value) else self.number(start, INTEGER))
        with self.while_(lambda: index < stop):
            yield Value(self, index.text, INTEGER)
            index.set(index + 1)
        self._variables.pop()

    @contextmanager
    def when(self, condition: Value, is_rare: bool = False) -> Iterator[None]:
        """Emit a branch around the body of the `with` statement. The condition is one for all lanes.

        With `is_rare`, LLVM gives its registers to the code around the branch, and not to loops within it.
        """
        weights = ', !prof !{!"branch_weights", i32 1, i32 1000000}' if is_rare else ""
        body = self._fresh_name("then")
        after = self._fresh_name("after")
        before = self._label
        outer = [(variable, variable.text) for variable in self._variables]
        self.do(f"br {condition}, label %{body}, label %{after}{weights}")
        self.begin(body)
        yield
        last = self._label
        self.do(f"br label %{after}")
        self.begin(after)
        del self._variables[len(outer) :]
        for variable, name_before in outer:
            if variable.text != name_before:
                phi_node = f"phi {variable.kind} [{name_before}, %{before}], [{variable.text}, %{last}]"
                variable.set(self.emit(phi_node, variable.kind))


def weighted_sum(factors: Iterable[Operand], terms: Iterable[Value]) -> Value:
    """Return Σ factor · term. Terms whose factor is the Python number zero are left out."""
    products = [term * factor for factor, term in zip(factors, terms) if isinstance(factor, Value) or factor]
    return reduce(Value.__add__, products)
