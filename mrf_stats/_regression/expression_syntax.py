"""Rewrites the Python code of one variable of a formula, so that `Expression` controls how it is computed.

The rewritten code uses four names, which `Expression` supplies when it runs the code:

- ``_columns[k]`` is the k-th of the columns that the code reads.
- ``_remembered(step, compute)`` calls ``compute``, unless the fit left a summary, such as a mean, for that step.
- ``_call(step, name, ...)`` calls a function by its name, with any state that the fit left for that step.
- ``_countable(value)`` turns booleans into 0 and 1.

A step is a number that identifies one subexpression.
"""

import ast
import re
from collections.abc import Hashable

from .columns import Columns

_STRING_OR_BACKTICKED_NAME = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_REMEDIES_FOR_R_FUNCTIONS = {
    "strata": "name the column with strata=",
    "cluster": "name the column with cluster=",
    "frailty": "name the column with cluster=",
    "factor": "write C(...)",
    "ns": "write cr(..., df=3, constraints='center') for a natural spline",
}


def rewritten(text: str, is_column: bool, table: Columns, known_names: set[str]) -> tuple[str, list[Hashable]]:
    """The rewritten source of a variable, and the names of the columns that it reads as ``_columns``.

    ``text`` is the name of a column if ``is_column``, and otherwise Python code. Besides the table's columns, that code
    may use the ``known_names``.
    """
    if is_column:
        rewriter = _Rewriter(table, {}, known_names)
        node = rewriter.column(text)
    else:
        tree, backticked = _parsed(text)
        rewriter = _Rewriter(table, backticked, known_names)
        node = rewriter.visit(tree)
    return ast.unparse(node), rewriter.used_columns


def _parsed(code: str) -> tuple[ast.Expression, dict[str, str]]:
    """The code's syntax tree, with a placeholder for each name in backticks; and the name behind each placeholder."""
    backticked: dict[str, str] = {}

    def replacement(match: re.Match[str]) -> str:
        """A matched string literal unchanged, or a new placeholder for a matched name in backticks."""
        string_literal, column_name = match.groups()
        if string_literal is not None:
            return string_literal
        placeholder = f"_quoted_{len(backticked)}"
        backticked[placeholder] = column_name
        return f" {placeholder} "

    python_code = _STRING_OR_BACKTICKED_NAME.sub(replacement, code).strip()
    return ast.parse(python_code, mode="eval"), backticked


class _Rewriter(ast.NodeTransformer):
    """Turns an expression's columns into ``_columns[k]``, and routes its calls and sums through `Expression`.

    ``backticked`` maps placeholders to the names of columns, and ``known_names`` are the functions and modules.
    """

    def __init__(self, table: Columns, backticked: dict[str, str], known_names: set[str]) -> None:
        self.table = table
        self.backticked = backticked
        self.known_names = known_names
        self.used_columns: list[Hashable] = []
        self.steps = 0
        self.local_names: set[str] = set()  # inside a lambda or a comprehension

    def new_step(self) -> int:
        """A step number that no other subexpression has."""
        self.steps += 1
        return self.steps

    def column(self, name: Hashable) -> ast.expr:
        """The node ``_columns[k]`` that stands for the named column, which is entered in ``used_columns``."""
        self.table.require("covariates", name)
        if name not in self.used_columns:
            self.used_columns.append(name)
        return ast.parse(f"_columns[{self.used_columns.index(name)}]", mode="eval").body

    def remembered(self, node: ast.expr) -> ast.expr:
        """The node wrapped as ``_remembered(step, lambda: node)``, so that a summary can keep its value from the fit.

        A node inside a lambda or a comprehension is returned bare, since it is computed once for each cell.
        """
        if self.local_names:
            return node
        return ast.parse(f"_remembered({self.new_step()}, lambda: {ast.unparse(node)})", mode="eval").body

    def is_defined(self, name: str) -> bool:
        """Whether the name is a local variable, a known function or module, a placeholder or a column."""
        return (
            name in self.local_names or name in self.known_names or name in self.backticked or name in self.table.frame
        )

    def has_defined_prefix(self, dotted: str) -> bool:
        """Whether the part of a dotted name before one of its dots is defined, as ``np`` is in ``np.pi``."""
        return any(self.is_defined(dotted[: dot.start()]) for dot in re.finditer(r"\.", dotted))

    def visit_Name(self, node: ast.Name) -> ast.expr:
        """The node of the column with this name, unless it is a local variable, or a known name that no column has."""
        if node.id in self.local_names or (node.id in self.known_names and node.id not in self.table.frame):
            return node
        return self.column(self.backticked.get(node.id, node.id))

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        """The node of a column with a dotted name, such as ``ph.ecog``, or else the attribute in ``_remembered``."""
        dotted = ast.unparse(node)
        is_name = all(part.isidentifier() for part in dotted.split("."))
        if is_name and (dotted in self.table.frame or not self.has_defined_prefix(dotted)):
            return self.column(dotted)
        node.value = self.visit(node.value)
        return self.remembered(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        """The subscript with its parts rewritten, wrapped in ``_remembered``."""
        self.generic_visit(node)
        return self.remembered(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """The operation with its operands rewritten. Those of a sum or a difference are wrapped in ``_countable``."""
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):
            node.left = ast.Call(ast.Name("_countable"), [node.left], [])
            node.right = ast.Call(ast.Name("_countable"), [node.right], [])
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """The column that ``Q("name")`` quotes, or else the call with its parts rewritten, in ``_remembered``.

        A function with a plain name is called through ``_call``, and is refused unless it is known.
        """
        function = ast.unparse(node.func)
        if function == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self.column(node.args[0].value)
        if isinstance(node.func, ast.Name) and function not in self.known_names:
            general_remedy = "use one of formulaic's transforms, or a function of np or pd"
            remedy = _REMEDIES_FOR_R_FUNCTIONS.get(function, general_remedy)
            raise ValueError(f"covariates= calls {function}(), which a formula does not know; {remedy}.")
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if isinstance(node.func, ast.Name):
            node.args = [ast.Constant(self.new_step()), ast.Constant(function), *node.args]
            node.func = ast.Name("_call")
        elif isinstance(node.func, ast.Attribute):  # a method, even if a column is named like age.mean
            node.func.value = self.visit(node.func.value)
        else:
            node.func = self.visit(node.func)
        return self.remembered(node)

    def visit_scope(self, node: ast.expr) -> ast.expr:
        """A lambda or a comprehension with its parts rewritten. The names that it binds are not taken for columns."""
        outer_names = self.local_names
        arguments = {part.arg for part in ast.walk(node) if isinstance(part, ast.arg)}
        targets = {part.id for part in ast.walk(node) if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store)}
        self.local_names = outer_names | arguments | targets
        self.generic_visit(node)
        self.local_names = outer_names
        return node

    visit_Lambda = visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_scope
