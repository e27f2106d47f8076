"""Taking out of a loop the parts of its expressions that do not change."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca


def hoisted(expressions: Sequence[ca.SX], varying: ca.SX) -> tuple[list[ca.SX], ca.SX, ca.SX]:
    """`expressions` in new symbols for their parts that do not depend on `varying`; the symbols; the parts.

    Rate constants are thus computed once a trajectory, and segments that differ only in held values
    share their machine code.
    """
    changing = {symbol.element_hash() for symbol in ca.vertsplit(varying)} if varying.numel() else set()
    rebuilt: dict[int, ca.SX | None] = {}  # None for a part that does not vary
    parts: dict[int, tuple[ca.SX, ca.SX]] = {}

    def operand(node: ca.SX) -> ca.SX:
        key = node.element_hash()
        if rebuilt[key] is not None:
            return rebuilt[key]
        if node.is_constant():
            return node
        return parts.setdefault(key, (ca.SX.sym("c"), node))[0]

    results = []
    for expression in expressions:
        roots = [expression[i] for i in range(expression.numel())]
        stack: list[tuple[ca.SX, list[ca.SX] | None]] = [(root, None) for root in roots]
        while stack:
            node, children = stack.pop()
            key = node.element_hash()
            if key in rebuilt:
                continue
            if node.is_leaf():
                rebuilt[key] = node if key in changing else None
            elif children is None:
                children = [node.dep(i) for i in range(node.n_dep())]
                stack += [(node, children), *((child, None) for child in children)]
            elif all(rebuilt[child.element_hash()] is None for child in children):
                rebuilt[key] = None
            else:
                rebuilt[key] = (ca.SX.unary if len(children) == 1 else ca.SX.binary)(node.op(), *map(operand, children))
        results.append(ca.vertcat(ca.SX(0, 1), *map(operand, roots)))
    symbols, values = (ca.vertcat(ca.SX(0, 1), *(pair[side] for pair in parts.values())) for side in (0, 1))
    return results, symbols, values
