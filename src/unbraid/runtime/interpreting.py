"""Running a kernel as Python, for a debugger or for coverage, with the arithmetic that it has when compiled.

Kernels rely on what numba does and NumPy does not: whole numbers widen to 64 bits and wrap around, a store cuts a value
to its array's type, a float32 and a Python float give a float64, and a record's fields are attributes. So a kernel's
source is compiled again, under its own file and line numbers, with a helper around each operator, store and attribute.
"""

import ast
import inspect
import math
import operator
from collections.abc import Callable
from functools import cache, cached_property, update_wrapper
from types import SimpleNamespace
from typing import Any

import numpy as np

OPERATORS = {
    ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.FloorDiv: "floordiv", ast.Mod: "mod",
    ast.Pow: "pow", ast.LShift: "lshift", ast.RShift: "rshift", ast.BitAnd: "and", ast.BitOr: "or", ast.BitXor: "xor",
    ast.MatMult: "matmul",
}  # fmt: skip


@cache
def _operation(name: str, left: type, right: type, in_place: bool) -> Callable[[Any, Any], Any]:
    if not all(issubclass(kind, int | float | np.number | np.bool_) for kind in (left, right)):
        return getattr(operator, f"__i{name}__" if in_place else f"__{name}__")
    apply = getattr(operator, f"__{name}__")
    kinds = np.dtype(left).kind + np.dtype(right).kind
    common: Any = np.int64
    if "f" in kinds:
        common = np.result_type(left, right).type
    elif name == "truediv":
        common = np.float64
    elif kinds == "bb" and name in ("and", "or", "xor"):
        common = np.bool_
    elif kinds == "uu" or (kinds[0] == "u" and name in ("lshift", "rshift")):
        common = np.uint64
    if common in (np.int64, np.float64) and common in (left, right) and {left, right} <= {common, int, float}:
        return apply  # NumPy already does the same, and converting would double the time
    return lambda one, other: apply(common(one), common(other))


def _binary(name: str, left: Any, right: Any, in_place: bool = False) -> Any:
    return _operation(name, left.__class__, right.__class__, in_place)(left, right)


class _Stores:
    """Stands for an array or a record on the left of an assignment."""

    target: Any

    def __init__(self, target: Any) -> None:
        vars(self)["target"] = target

    def __setitem__(self, place: Any, value: Any) -> None:
        try:
            self.target[place] = value
        except (OverflowError, ValueError):
            self.target[place] = np.array(value).astype(self.target[place].dtype)

    __setattr__ = __setitem__


def _attribute(owner: Any, name: str) -> Any:
    is_field = isinstance(owner, np.void | np.ndarray) and name in (owner.dtype.names or ())
    return owner[name] if is_field else getattr(owner, name)


def _call(helper: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(helper, ast.Load()), list(arguments), [])


class _AsCompiled(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        name = ast.Constant(OPERATORS[type(node.op)])
        return ast.copy_location(_call("_binary", name, self.visit(node.left), self.visit(node.right)), node)

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.stmt:
        old = ast.parse(ast.unparse(node.target), mode="eval").body
        for part in ast.walk(old):
            ast.copy_location(part, node)
        name = ast.Constant(OPERATORS[type(node.op)])
        new = _call("_binary", name, self.visit(old), self.visit(node.value), ast.Constant(True))
        return ast.copy_location(ast.Assign([self.visit(node.target)], new), node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.ctx, ast.Store):
            node.value = _call("_Stores", node.value)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        owner = self.visit(node.value)
        if isinstance(node.ctx, ast.Store):
            return ast.copy_location(ast.Attribute(_call("_Stores", owner), node.attr, node.ctx), node)
        return ast.copy_location(_call("_attribute", owner, ast.Constant(node.attr)), node)


def _whole(value: Any) -> Any:
    """As `int`, which in a kernel keeps a whole number's type and does not refuse NaN."""
    return value if isinstance(value, np.integer) else np.array(value).astype(np.int64)[()]


def _without_errors(name: str) -> Callable[[Any], Any]:
    """A function of `math` that gives NaN or infinity where Python's would raise."""
    function = getattr(np, name)
    return lambda value: function(value if isinstance(value, np.floating) else np.float64(value))


_MATH = SimpleNamespace(
    **vars(math) | {name: _without_errors(name) for name in ("exp", "log", "log1p", "log2", "sqrt")}
)
_HELPERS = {"_binary": _binary, "_Stores": _Stores, "_attribute": _attribute, "math": _MATH}


def _as_python(value: Any) -> Any:
    """A compiled kernel returns Python's own numbers."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_as_python, value))
    return value.item() if isinstance(value, np.number | np.bool_) else value


class InterpretedKernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self.py_func = function

    @cached_property
    def _function(self) -> Callable[..., Any]:
        """Made at the first call, when all callees are defined."""
        lines, first_line = inspect.getsourcelines(self.py_func)
        module = ast.parse("".join(lines))
        definition: Any = ast.increment_lineno(module, first_line - 1).body[0]
        definition.decorator_list = []
        definition.body = [_AsCompiled().visit(statement) for statement in definition.body]
        names: dict[str, Any] = self.py_func.__globals__ | _HELPERS
        exec(compile(ast.fix_missing_locations(module), inspect.getfile(self.py_func), "exec"), names)
        names["int"] = _whole
        for name in self.py_func.__code__.co_names:
            if isinstance(names.get(name), InterpretedKernel):
                names[name] = names[name]._function
        return names[definition.name]

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        with np.errstate(all="ignore"):
            return _as_python(self._function(*arguments, **named))
