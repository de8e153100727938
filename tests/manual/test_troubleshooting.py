"""The troubleshooting page has an entry for every warning in the source, and quotes only real messages."""

import ast
import os
import re
import textwrap
from collections import defaultdict
from functools import cache
from pathlib import Path

import qmcforce

PAGE = Path(__file__).parents[2] / "docs" / "how-to" / "troubleshooting.md"
FEWEST_WORDS = 5  # a shorter string is a key or a label, not a message


def wording(node):
    """The text of a string literal, with … for each part that is filled in. None for any other node."""
    if isinstance(node, ast.JoinedStr):
        return "".join(part.value if isinstance(part, ast.Constant) else "…" for part in node.values)
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else None


def name_of(node):
    return getattr(node, "id", None) or getattr(node, "attr", None)


class Source:
    """Traces each QMCWarning back to its text, through variables, arguments and return values.

    Functions are matched by name alone, so it does not matter which module holds them.
    """

    def __init__(self, texts):
        self.strings, self._functions, self._calls = [], defaultdict(list), defaultdict(list)
        for text in texts:
            self._index(tree := ast.parse(text), tree)

    def _index(self, node, scope):
        if isinstance(node, ast.FunctionDef):
            self._functions[node.name].append(scope := node)
        elif isinstance(node, ast.Call):
            self._calls[name_of(node.func)].append((node, scope))
        elif text := wording(node):
            self.strings.append(text)
        for child in ast.iter_child_nodes(node):
            self._index(child, scope)

    def warnings(self):
        """For each call that issues a QMCWarning, its code and the messages that can reach it."""
        for call, scope in self._calls["warn"] + self._calls["QMCWarning"]:
            if any(name_of(node) == "QMCWarning" for node in ast.walk(call)):
                message = call.args[0] if call.args else call.keywords[0].value
                yield ast.unparse(call), set(self._messages(message, scope, set()))

    def _messages(self, node, scope, seen):
        if node in seen:
            return
        seen.add(node)
        if (text := wording(node)) is None:
            for origin, its_scope in self._origins(node, scope):
                yield from self._messages(origin, its_scope, seen)
        elif len(text.split()) >= FEWEST_WORDS:
            yield text

    def _origins(self, node, scope):
        """The expressions from which this one can take its value, each with its enclosing function."""
        match node:
            case ast.Name(id=name):
                return [*self._assigned(name, scope), *self._passed(name, scope)]
            case ast.Call(func=ast.Attribute(attr="items" | "keys" | "values", value=mapping)):
                return [(mapping, scope)]
            case ast.Call(func=called):
                return [
                    (inner.value, function)
                    for function in self._functions[name_of(called)]
                    for inner in ast.walk(function)
                    if isinstance(inner, ast.Return | ast.Yield) and inner.value
                ]
            case ast.Attribute() | ast.Compare() | ast.UnaryOp():
                return []
        return [(child, scope) for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]

    def _assigned(self, name, scope):
        for node in ast.walk(scope):
            match node:
                case (
                    ast.Assign(targets=[target], value=value)
                    | ast.AnnAssign(target=target, value=ast.expr() as value)
                    | ast.AugAssign(target=target, value=value)
                    | ast.NamedExpr(target=target, value=value)
                    | ast.For(target=target, iter=value)
                    | ast.comprehension(target=target, iter=value)
                ) if any(name_of(part) == name for part in ast.walk(target)):
                    yield value, scope
                case ast.Call(func=ast.Attribute(attr="append", value=target), args=[value]):
                    if name_of(target) == name:
                        yield value, scope

    def _passed(self, name, scope):
        if isinstance(scope, ast.FunctionDef):
            parameters = [each.arg for each in scope.args.args if each.arg not in ("self", "cls")]
            for call, caller in self._calls[scope.name]:
                given = dict(zip(parameters, call.args, strict=False))
                given |= {keyword.arg: keyword.value for keyword in call.keywords}
                if name in given:
                    yield given[name], caller


@cache
def package():
    return Source(
        Path(folder, name).read_text(encoding="utf-8")
        for folder, _, names in os.walk(Path(qmcforce.__file__).parent, followlinks=True)
        for name in names
        if name.endswith(".py")
    )


def messages(source):
    return set().union(*(texts for _, texts in source.warnings()))


def on_page(pattern):
    return re.findall(pattern, PAGE.read_text(encoding="utf-8"), re.MULTILINE)


def entries():
    return on_page(r"^### (.+)")


def test_messages_are_traced_through_helpers():
    code = """
        def _warn(topic, message):
            warnings.warn(message, QMCWarning)

        def doubts():
            return {"label": "this one is a return value"}

        def run(count):
            warnings.warn(f"this one is direct, {count} times", category=errors.QMCWarning)
            warnings.warn("this one is of another category", DeprecationWarning)
            _warn("topic", "this one is an argument")
            for text in doubts().values():
                _warn("topic", message=text)
    """
    assert messages(Source([textwrap.dedent(code)])) == {
        "this one is a return value",
        "this one is direct, … times",
        "this one is an argument",
    }


def test_the_text_of_every_warning_can_be_found():
    untraced = [call for call, texts in package().warnings() if not texts]
    assert not untraced, "write the message as a literal nearer to the call, or extend Source"


def test_every_warning_has_an_entry():
    missing = [text for text in messages(package()) if not any(entry in text for entry in entries())]
    assert not missing, f"give each a ### heading in {PAGE.name} that quotes it, with … for what varies"


def test_every_entry_is_a_warning():
    texts = messages(package())
    assert [entry for entry in entries() if not any(entry in text for text in texts)] == []


def test_the_quoted_errors_and_notes_exist():
    quotes = [quote for cell in on_page(r"^\| (`.+?) \|") for quote in re.findall("`(.+?)`", cell)]
    assert quotes
    assert [quote for quote in quotes if not any(quote in text for text in package().strings)] == []
