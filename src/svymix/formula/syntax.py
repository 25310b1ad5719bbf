"""Read text by R's grammar into a tree. All of the text is read, and none of it is run."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Literal

from svymix.errors import InputError

MAX_DEPTH = 100  # of brackets and operators inside one another; well within Python's stack

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
PERCENT_OPERATORS = ("%in%", "%%", "%/%")

# How tightly each operator binds, in R's order. Prefix and infix operators share one scale.
_INFIX = {
    "~": 1, "|": 2, "||": 2, "&": 3, "&&": 3, **dict.fromkeys(COMPARISONS, 5), "+": 6, "-": 6,
    "*": 7, "/": 7, **dict.fromkeys(PERCENT_OPERATORS, 8), ":": 9, "^": 11,
}  # fmt: skip
_PREFIX = {"!": 4, "+": 10, "-": 10}
_TRUTH = {"TRUE": True, "True": True, "FALSE": False, "False": False}
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r", "\\": "\\", "'": "'", '"': '"'}
_DIGITS = r"\d+(?:_\d+)*"
_TOKEN = re.compile(
    rf"""(?P<number> 0[xX][0-9a-fA-F]{{1,16}}
                   | (?:{_DIGITS}\.?\d*|\.\d+) (?:[eE][-+]?\d+)? L? )
       | (?P<name>   `[^`]+` | (?:splines::)? (?:[^\W\d]|\.) [\w.]* )
       | (?P<string> "(?:[^"\\]|\\.)*" | '(?:[^'\\]|\\.)*' )
       | (?P<symbol> %[^%\s]*% | \*\* | \|\| | && | [=!<>]= | \S )""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Token:
    kind: str  # number, name, string, symbol or end
    text: str
    start: int
    end: int


@dataclass(frozen=True, eq=False)
class Node:
    """A piece of a formula. A run such as ``a + b - c`` is one node, so long sums stay shallow."""

    kind: Literal["name", "constant", "call", "brackets", "prefix", "infix"]
    text: str  # as typed
    value: Any = None  # a column's name, a constant, or a function's name
    children: tuple["Node", ...] = ()
    operators: tuple[str, ...] = ()  # before the child, or between the children
    keywords: tuple[str, ...] = ()  # a call's, one for each argument; "" where there is none

    @cached_property
    def key(self) -> str:
        """The same for all spellings that differ only in spaces, quotes or backticks."""
        inside = [child.key for child in self.children]
        if self.kind == "name":
            return f"`{self.value}`"
        if self.kind == "constant":
            return repr(self.value)
        if self.operators:
            steps = zip(self.operators, inside[-len(self.operators) :], strict=True)
            first = inside[0] if self.kind == "infix" else ""
            return first + "".join(operator + operand for operator, operand in steps)
        for i, keyword in enumerate(self.keywords):
            inside[i] = f"{keyword}={inside[i]}" if keyword else inside[i]
        return f"{self.value or ''}({','.join(inside)})"

    @cached_property
    def depth(self) -> int:
        return 1 + max((child.depth for child in self.children), default=0)

    @property
    def bare(self) -> "Node":
        """The node without the brackets around it."""
        return self.children[0].bare if self.kind == "brackets" else self

    def calls(self, *functions: str) -> bool:
        return self.kind == "call" and self.value in functions

    def joins(self, *operators: str) -> bool:
        """Whether this is a run of operands with only these operators between them."""
        return self.kind == "infix" and set(self.operators) <= set(operators)

    def walk(self) -> Iterator["Node"]:
        """Every node of the tree, from left to right and children first."""
        for child in self.children:
            yield from child.walk()
        yield self


def tokens(text: str) -> list[Token]:
    """The words and symbols of the text. A character that means nothing is a symbol too."""
    found = [
        Token(str(match.lastgroup), "^" if match[0] == "**" else match[0], *match.span())
        for match in _TOKEN.finditer(text)
    ]
    return [*found, Token("end", "", len(text), len(text))]


def _constant(token: Token) -> bool | float | str:
    def unescape(escape: re.Match[str]) -> str:
        code = escape[1]
        return chr(int(code[1:], 16)) if len(code) > 1 else _ESCAPES.get(code, escape[0])

    if token.kind == "string":
        return re.sub(r"\\(u[0-9a-fA-F]{4}|x[0-9a-fA-F]{2}|.)", unescape, token.text[1:-1])
    if token.kind == "number":
        is_hex = token.text.lower().startswith("0x")
        return float(int(token.text, 16) if is_hex else token.text.removesuffix("L"))
    return _TRUTH[token.text]


class _Parser:
    """Precedence climbing: an operand takes up the operators that bind tightly enough."""

    def __init__(self, text: str):
        self.text, self.tokens = text, tokens(text)
        self.position = self.depth = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def node(self, kind: Any, start: int, children: Sequence[Node] = (), **fields: Any) -> Node:
        """A node for the text from ``start`` to the last token taken."""
        text = self.text[start : self.tokens[self.position - 1].end]
        node = Node(kind, text, children=tuple(children), **fields)
        _check_depth(node.depth)
        return node

    def expression(self, tighter_than: int = 0) -> Node:
        """An operand, and all that is joined to it by operators that bind more tightly."""
        self.depth += 1
        _check_depth(self.depth)
        start, left = self.next.start, self.operand()
        while (binding := _INFIX.get(self.next.text, 0)) > tighter_than:
            operands, operators = [left], []
            while _INFIX.get(self.next.text) == binding:
                operators.append(self.take().text)
                # a^b^c is a^(b^c); all other operators group from the left.
                from_the_right = operators[0] == "^"
                operands.append(self.expression(binding - 1 if from_the_right else binding))
                if operators[0] in PERCENT_OPERATORS:  # they share a rank, but each needs a node
                    break
            left = self.node("infix", start, operands, operators=tuple(operators))
            if operators[0] in COMPARISONS and len(operators) > 1:
                raise InputError(
                    f"Comparisons cannot be chained, as in '{left.text}'. Join them by &, as in "
                    "I(0 < x & x < 1)."
                )
        self.depth -= 1
        return left

    def operand(self) -> Node:
        """A name, a constant or a call; or an expression in brackets or after a sign."""
        if self.next.kind in ("symbol", "end") and self.next.text not in ("(", *_PREFIX):
            raise self.unexpected()
        token = self.take()
        if token.text in _PREFIX:
            inner = self.expression(_PREFIX[token.text])
            return self.node("prefix", token.start, [inner], operators=(token.text,))
        if token.text == "(":
            inner = self.expression()
            self.expect(")")
            return self.node("brackets", token.start, [inner])
        if token.kind != "name" or token.text in _TRUTH:
            return self.node("constant", token.start, value=_constant(token))
        if token.text == ".":
            raise InputError(
                "A formula cannot use '.' for the other columns, since they include the weights "
                "and identifiers. Name the predictors."
            )
        if self.next.text == "(":
            return self.call(token)
        return self.node("name", token.start, value=token.text.strip("`"))

    def call(self, name: Token) -> Node:
        self.expect("(")
        arguments, keywords = [], []
        while self.next.text != ")":
            keyword = ""
            if self.next.kind == "name" and self.tokens[self.position + 1].text == "=":
                keyword = self.take().text
                self.expect("=")
            keywords.append(keyword)
            arguments.append(self.expression())
            if self.next.text != ",":
                break
            self.expect(",")
        self.expect(")")
        function = name.text.strip("`").removeprefix("np.").removeprefix("splines::")
        return self.node("call", name.start, arguments, value=function, keywords=tuple(keywords))

    def expect(self, text: str) -> None:
        if self.next.text != text:
            if self.next.kind == "end":
                raise InputError("A bracket in the formula is never closed. Add the missing ')'.")
            raise self.unexpected()
        self.take()

    def unexpected(self) -> InputError:
        token, before = self.next, self.text[: self.next.start].strip()
        if token.kind == "end":
            return InputError(f"The formula stops short at '{before}'. Add the missing term.")
        remedy = "Join terms by +, : or *, put arithmetic inside I(...), and put a name with "
        remedy += "spaces or symbols in `backticks`."
        if token.text == ")":
            remedy = "Remove it, or add what should come before it."
        elif token.text in ("'", '"', "`"):
            remedy = "Close the quotation, or put a name that has this mark in `backticks`."
        elif token.text == "=":
            remedy = "To compare, write == inside I(...)."
        place = f"after '{before}'" if before else "at the start of the formula"
        return InputError(f"Cannot read '{token.text}' {place}. {remedy}")


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(
            f"The formula is nested more than {MAX_DEPTH} deep. Remove brackets, or compute a "
            "part of it as a new column."
        )


@lru_cache(maxsize=4096)
def read(text: str) -> Node:
    """The tree of a formula or of one expression.

    >>> read("log( `x` ) ** 2").key == read("log(x)^2").key
    True
    """
    parser = _Parser(text)
    tree = parser.expression()
    parser.expect("")  # the end of the text
    return tree
