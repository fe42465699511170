"""Make mutants: copies of a source file, each with one small change."""

import ast
import copy
from pathlib import Path
from typing import NamedTuple

OPPOSITES = [
    (ast.Lt, ast.GtE),
    (ast.Gt, ast.LtE),
    (ast.Eq, ast.NotEq),
    (ast.Is, ast.IsNot),
    (ast.In, ast.NotIn),
    (ast.And, ast.Or),
    (ast.Add, ast.Sub),
    (ast.Mult, ast.Div),
    (ast.BitAnd, ast.BitOr),
]
BOUNDARIES = [(ast.Lt, ast.LtE), (ast.Gt, ast.GtE)]
CALLS = [("min", "max"), ("any", "all"), ("median_low", "median_high")]


class Mutant(NamedTuple):
    path: Path
    node: ast.AST
    changed: ast.AST
    function: str | None
    """The function or method that it is in. None for a constant of a module or a class."""
    lines: range
    """From the start of its statement to its own end."""

    @property
    def name(self):
        where = f"{self.path.name}:{self.node.lineno}:{self.node.col_offset}"
        return f"{where}  {ast.unparse(self.node)}  ->  {ast.unparse(self.changed)}"

    def compile(self, tree):
        """`tree` is the one that the mutant was found in. It is changed, so fork first."""
        mutant = self

        class Change(ast.NodeTransformer):
            def visit(self, node):
                return mutant.changed if node is mutant.node else self.generic_visit(node)

        return compile(ast.fix_missing_locations(Change().visit(tree)), self.path, "exec")


def find_mutants(path, node, scope=(), function=None, first_line=1):
    if isinstance(node, ast.JoinedStr):
        return
    if isinstance(node, ast.stmt):
        first_line = node.lineno
    for old, new in _changes(node):
        yield Mutant(path, old, new, function, range(first_line, old.end_lineno + 1))
    if isinstance(node, ast.ClassDef | ast.FunctionDef):
        scope = (*scope, node.name)
    types = [getattr(node, field, None) for field in ("annotation", "returns")]
    for child in ast.iter_child_nodes(node):
        in_body = isinstance(node, ast.FunctionDef) and child in node.body
        if child not in types:
            inside = function or (".".join(scope) if in_body else None)
            yield from find_mutants(path, child, scope, inside, first_line)


def _changes(node):
    """Each change as the old expression and the new one."""
    match node:
        case ast.Compare(ops=ops):
            for index, op in enumerate(ops):
                for other in _partners(type(op), OPPOSITES + BOUNDARIES):
                    yield node, _with(node, ops=[*ops[:index], other(), *ops[index + 1 :]])
        case ast.BoolOp(op=op) | ast.BinOp(op=op) | ast.AugAssign(op=op):
            for other in _partners(type(op), OPPOSITES):
                yield node, _with(node, op=other())
        case ast.UnaryOp(operand=operand) | ast.Call(func=ast.Name(id="abs"), args=[operand]):
            yield node, operand
        case ast.Call(func=ast.Name(id=name)):
            for other in _partners(name, CALLS):
                yield node, _with(node, func=ast.Name(other, ast.Load()))
        case ast.If(test=test) | ast.IfExp(test=test):
            yield test, ast.Constant(True)
            yield test, ast.Constant(False)
        case ast.Constant(value=bool(value)):
            yield node, ast.Constant(not value)
        case ast.Constant(value=int(value)):
            yield node, ast.Constant(value + 1)
        case ast.Constant(value=float(value)):
            yield node, ast.Constant(2 * value or 1.0)
    if isinstance(node, ast.BoolOp):
        for left_out in node.values:
            rest = [value for value in node.values if value is not left_out]
            yield node, _with(node, values=rest) if len(rest) > 1 else rest[0]


def _partners(one, pairs):
    return [second if first == one else first for first, second in pairs if one in (first, second)]


def _with(node, **fields):
    changed = copy.copy(node)
    vars(changed).update(fields)
    return changed
