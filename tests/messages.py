"""Read from bnerkit's source what each of its calls of ``warn`` can say.

A message is seldom one literal. It may be put together from local variables, constants, helper
functions and arguments, in any file. So this module starts at the message of a call, follows each
name in it to the code that gives it a value, and collects the strings that it meets.
"""

import ast
from collections import defaultdict
from functools import cached_property
from pathlib import Path
from typing import NamedTuple


class WarningText(NamedTuple):
    """Where a call of ``warn`` is, and the strings from which its message can be built."""

    place: str
    strings: list[str]

    def can_say(self, words):
        return any(words in string for string in self.strings)


class Scope:
    """A file, or one function of it. Classes and nested functions get no scope of their own."""

    def __init__(self, path, node, file=None):
        self.path = path
        self.node = node
        self.file = file or self

    @cached_property
    def nodes(self):
        """The syntax nodes in this scope. Those of a file leave out its functions' insides."""
        if self.file is not self:
            return list(ast.walk(self.node))
        nodes = [self.node]
        for node in nodes:
            if not isinstance(node, ast.FunctionDef):
                nodes.extend(ast.iter_child_nodes(node))
        return nodes

    @cached_property
    def functions(self):
        definitions = [node for node in self.nodes if isinstance(node, ast.FunctionDef)]
        return [Scope(self.path, node, self) for node in definitions]

    @cached_property
    def values(self):
        """For each variable, the expressions that are assigned or added to it here."""
        values = defaultdict(list)
        for node in self.nodes:
            for target, value in bindings(node):
                for name in names_in(target):
                    values[name].append(value)
        return values

    @cached_property
    def imports(self):
        """For each name that is imported here, the last part of its module's name."""
        imports = {}
        for node in self.nodes:
            if isinstance(node, ast.ImportFrom):
                for alias in node.names:
                    imports[alias.name] = (node.module or "").split(".")[-1]
        return imports

    @cached_property
    def parameters(self):
        if self.file is self:
            return []
        arguments = [*self.node.args.args, *self.node.args.kwonlyargs]
        return [x.arg for x in arguments if x.arg not in ("self", "cls")]


def bindings(node):
    """Return the pairs of a target and the value that a syntax node gives it."""
    match node:
        case ast.Assign(targets=targets, value=value):
            return [(target, value) for target in targets]
        case ast.AnnAssign() | ast.AugAssign() | ast.NamedExpr() if node.value:
            return [(node.target, node.value)]
        case ast.For() | ast.comprehension():
            return [(node.target, node.iter)]
        case ast.Call(func=ast.Attribute(value=target, attr="append" | "extend"), args=[value]):
            return [(target, value)]
    return []


def last_name(node):
    """Return ``c`` for both ``c`` and ``a.b.c``, and None for any other kind of expression."""
    return getattr(node, "id", None) or getattr(node, "attr", None)


def names_in(expression):
    return {last_name(node) for node in ast.walk(expression)} - {None, "self"}


class Source:
    """The files of a package, indexed so that a name can be followed to its values."""

    def __init__(self, folder):
        paths = sorted(Path(folder).rglob("*.py"))
        self.files = [Scope(path, ast.parse(path.read_text(encoding="utf-8"))) for path in paths]
        self.calls = defaultdict(list)
        for file in self.files:
            for scope in [file, *file.functions]:
                for node in scope.nodes:
                    if isinstance(node, ast.Call):
                        self.calls[last_name(node.func)].append((node, scope))

    def warnings(self):
        """Return a `WarningText` for each call of bnerkit's ``warn``, or of Python's outside it."""
        texts = []
        for call, scope in self.calls["warn"]:
            is_warning = ast.unparse(call.func) in ("warn", "errors.warn", "warnings.warn")
            if is_warning and scope.path.name != "errors.py":
                message = call.args[0] if call.args else call.keywords[0].value
                strings = self._strings(message, scope, visited=set())
                texts.append(WarningText(f"{scope.path}:{call.lineno}", strings))
        return texts

    def _strings(self, expression, scope, visited, in_helper=False):
        """Return the strings in an expression, and in all that its names stand for.

        A helper's arguments were read at its call, so its other callers are not looked at.
        """
        if expression in visited:
            return []
        visited.add(expression)
        strings = []
        for node in ast.walk(expression):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                strings.append(node.value)
        for name in names_in(expression):
            for value in scope.values.get(name, []):
                strings += self._strings(value, scope, visited, in_helper)
            if name in scope.parameters and not in_helper:
                for value, caller in self._arguments(name, scope):
                    strings += self._strings(value, caller, visited)
            if name not in scope.values and name not in scope.parameters:
                for value, definition in self._definitions(name, scope.file):
                    strings += self._strings(value, definition, visited, in_helper=True)
        return strings

    def _definitions(self, name, file):
        """Return the values of a constant, or the results of a function, each with its scope."""
        # The name is the file's own, or is imported, or belongs to a module that is imported.
        modules = {file.imports.get(name), *file.imports}
        values = []
        for other in self.files:
            if other is file or other.path.stem in modules:
                values += [(value, other) for value in other.values.get(name, [])]
                for function in other.functions:
                    if function.node.name == name:
                        values += [(value, function) for value in results_of(function)]
        return values

    def _arguments(self, parameter, function):
        """Return what the callers in a function's own file pass for one of its parameters."""
        position = function.parameters.index(parameter)
        arguments = []
        for call, caller in self.calls[function.node.name]:
            if caller.file is function.file:
                passed = call.args[position : position + 1]
                passed += [keyword.value for keyword in call.keywords if keyword.arg == parameter]
                arguments += [(value, caller) for value in passed]
        return arguments


def results_of(function):
    """Return the expressions that a function returns or yields."""
    exits = [node for node in function.nodes if isinstance(node, ast.Return | ast.Yield)]
    return [node.value for node in exits if node.value]
