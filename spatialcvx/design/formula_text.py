"""The text of a formula, where R and formulaic read it differently: the left side, and the sign ``^``."""

import ast
import keyword
import re
from collections.abc import Collection, Iterator

from ..errors import warn

_QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_DOTTED_NAME = re.compile(r"(?<![\w.])\w+(?:\.\w+)+")
_POWER_OF_ONE_TERM = re.compile(r"[\w.]+(?:\(_*\))?\s*(?:\^|\*\*)\s*\d+")
MATHS = ("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "square", "power")
"""Functions of numbers, under formulaic's names and NumPy's."""


def mentions(text: str, name: str) -> bool:
    """Whether a name is in the text as a whole word."""
    return re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text) is not None


def has_dot(formula: str) -> bool:
    """Whether a dot stands for all the other columns."""
    return re.search(r"(?<![\w)\]])\.(?!\w)", _QUOTED.sub("_", formula)) is not None


def parse(code: str) -> tuple[ast.expr, dict[str, str]]:
    """The tree of some code, and the names in backticks by the Python names that stand for them in it."""
    aliases: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        name = match[0][1:-1]
        if not match[0].startswith("`"):  # a string
            return match[0]
        if name.isidentifier() and not keyword.iskeyword(name):
            return f" {name} "
        aliases[stand_in := f"_quoted_{len(aliases)}_"] = name
        return f" {stand_in} "

    return ast.parse(_QUOTED.sub(alias, code).strip(), mode="eval").body, aliases


def unparse(tree: ast.AST, aliases: dict[str, str]) -> str:
    """Code in one spelling, with its backticks."""
    return re.sub(r"_quoted_\d+_", lambda match: f"`{aliases[match[0]]}`", ast.unparse(tree))


def split_sides(formula: str) -> tuple[str, str]:
    """The text to the left and to the right of the tilde. Without one, it is all on the right."""
    tilde = _outline(formula, _brackets(formula, groups_too=True)).find("~")
    return formula[: max(tilde, 0)].strip(), formula[tilde + 1 :]


def left_code(text: str, columns: Collection[str], flags: Collection[str]) -> str:
    """The left side as one expression: arithmetic as in R, not a list of terms. ``flags`` are columns of 0 and 1."""
    if text in columns:
        return f"`{text}`"
    letters = list(text)
    for at, letter in enumerate(_outline(text, _brackets(text, groups_too=True))):
        letters[at] = {":": "*", "{": "(", "}": ")"}.get(letter, letters[at])  # formulaic's product, and its I()
    text = "".join(letters)
    for match in reversed(list(_DOTTED_NAME.finditer(_outline(text, [])))):
        if match[0] in columns:
            text = f"{text[: match.start()]}`{match[0]}`{text[match.end() :]}"
    return unparse(*parse(_with_powers(text, flags)))


def right_text(text: str, flags: Collection[str]) -> str:
    """The right side, with ``**`` for each ``^`` inside a function. Python would take that for an exclusive or."""
    for start, end in reversed(_brackets(text, groups_too=False)):
        text = text[:start] + _with_powers(text[start:end], flags) + text[end:]
    return text


def warn_of_idle_powers(text: str) -> None:
    """Outside a function, ``x^2`` crosses x with itself, and so is x. It is in R too, but is seldom what was meant."""
    if match := _POWER_OF_ONE_TERM.search(_outline(text, _brackets(text, groups_too=False))):
        warn(
            f"In a formula, a power outside a function crosses terms, so {text[match.start() : match.end()]!r} adds "
            "nothing to the term itself. For the power of a number write I(x**2)."
        )


def warn_of_precedence(formula: str) -> None:
    """In R ``a > 2 & b`` is ``(a > 2) & b``. In Python it is ``a > (2 & b)``."""
    masked = _outline(formula, [])
    left = formula[: len(formula) - len(split_sides(formula)[1])].rstrip("~")
    spans = [(0, len(left))] + [(start + 1, end) for start, end in _all_brackets(masked)]
    for start, end in spans:
        inside = masked[start:end]
        for part in _outline(inside, _brackets(inside, groups_too=True)).split(","):
            if re.search(r"[&|]", part) and re.search(r"[<>]|[=!]=", part):
                warn(
                    f"In {formula[start:end].strip()!r}, & and | act before the comparisons, unlike in R. Put each "
                    "comparison in brackets, as in (rooms > 2) & (age < 30)."
                )
                return


def _all_brackets(masked: str) -> Iterator[tuple[int, int]]:
    """The places of each pair of brackets, at any depth."""
    opened = []
    for at, letter in enumerate(masked):
        if letter in "([{":
            opened.append(at)
        elif letter in ")]}" and opened:
            yield opened.pop(), at


def _with_powers(code: str, flags: Collection[str]) -> str:
    """Code with ``^`` read as a power, unless it only ever stands between truth values."""
    masked = _outline(code, [])
    if "^" not in masked:
        return code
    tree, aliases = parse(f"f({code})")

    def is_flag(node: ast.AST) -> bool:
        if isinstance(node, ast.BinOp):
            is_logical = isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor)
            return is_logical and is_flag(node.left) and is_flag(node.right)
        if isinstance(node, ast.UnaryOp):
            return isinstance(node.op, ast.Invert) and is_flag(node.operand)
        if isinstance(node, ast.Name):
            return aliases.get(node.id, node.id) in flags
        if isinstance(node, ast.Call) and called(node) == "Q":
            return ast.literal_eval(node.args[0]) in flags
        return isinstance(node, ast.Compare) or (isinstance(node, ast.Call) and called(node) not in MATHS)

    if all(is_flag(node) for node in ast.walk(tree) if isinstance(getattr(node, "op", None), ast.BitXor)):
        return code
    return "".join("**" if seen == "^" else letter for letter, seen in zip(code, masked, strict=True))


def called(call: ast.Call) -> str:
    """The last word of the function's name."""
    return getattr(call.func, "attr", getattr(call.func, "id", ""))


def _outline(text: str, spans: list[tuple[int, int]]) -> str:
    """The text at its own length, with underscores over what is in quotes and over the ``spans``."""
    letters = list(_QUOTED.sub(lambda match: "_" * len(match[0]), text))
    for start, end in spans:
        letters[start:end] = "_" * (end - start)
    return "".join(letters)


def _brackets(text: str, groups_too: bool) -> list[tuple[int, int]]:
    """The insides of the outermost calls and braces, which hold Python; with ``groups_too``, of all brackets."""
    masked, spans = _outline(text, []), [(0, 0)]
    for start, end in sorted(_all_brackets(masked)):
        is_call = start > 0 and re.match(r"[\w)\]]", masked[start - 1]) is not None
        if start >= spans[-1][1] and (groups_too or is_call or masked[start] == "{"):
            spans.append((start + 1, end))
    return spans[1:]
