"""The grammar of graph expressions.

    expression = term {"*" term}
    term       = [word "="] (word | word "(" word ["," argument] ")")
    argument   = word | integer ".." integer | "[" word {"," word} "]"

A word is quoted, or is any run of characters without brackets, commas, `*`, `=` or quotes.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

_TOKEN = re.compile(
    r"""(?P<symbol>[()\[\],*=])
      | (?P<quoted>'(?:[^']|'')*'|"(?:[^"]|"")*")
      | (?P<word>[^()\[\],*='"]+)""",
    re.VERBOSE,
)
_RANGE = re.compile(r"([-+]?\d{1,18})\s*\.\.\s*([-+]?\d{1,18})")


class Token(NamedTuple):
    kind: str  # "word", "quoted", "end", or the symbol itself
    text: str
    position: int


@dataclass(frozen=True)
class Term:
    """One factor as it was written. A bare column has no function."""

    name: Token | None
    function: Token | None
    column: Token
    argument: str | range | list[str] | None
    argument_position: int


def pointed_error(text: str, position: int, problem: str) -> ValueError:
    """Return an error whose first line is complete, and whose others point at the place."""
    shown = re.sub(r"\s", " ", text)
    return ValueError(
        f"graph expression, character {position + 1}: {problem}\n  {shown}\n  {' ' * position}^"
    )


def quoted(word: str) -> str:
    """Return a word as it must be written in an expression."""
    if re.fullmatch(r"\w+", word):
        return word
    return '"' + word.replace('"', '""') + '"'


def parse(text: str) -> list[Term]:
    """Return the terms of an expression."""
    parser = _ExpressionParser(text)
    terms = [parser.term()]
    while parser.accept("*"):
        terms.append(parser.term())
    parser.expect("end", "'*' between factors")
    return terms


def _tokenize(text: str) -> list[Token]:
    tokens, position = [], 0
    while position < len(text):
        if text[position].isspace():
            position += 1
            continue
        match = _TOKEN.match(text, position)
        if match is None:
            raise pointed_error(text, position, "this quote is not closed")
        if match["quoted"]:
            mark = match[0][0]
            tokens.append(Token("quoted", match[0][1:-1].replace(2 * mark, mark), position))
        else:
            tokens.append(Token(match["symbol"] or "word", match[0].rstrip(), position))
        position = match.end()
    return [*tokens, Token("end", "", len(text))]


class _ExpressionParser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.remaining = _tokenize(text)[::-1]

    def accept(self, kind: str) -> Token | None:
        return self.remaining.pop() if self.remaining[-1].kind == kind else None

    def expect(self, kind: str, wanted: str) -> Token:
        if token := self.accept(kind):
            return token
        found = self.remaining[-1]
        shown = "the end" if found.kind == "end" else repr(found.text)
        raise pointed_error(self.text, found.position, f"expected {wanted}, found {shown}")

    def word(self, wanted: str) -> Token:
        return self.accept("quoted") or self.expect("word", wanted)

    def term(self) -> Term:
        wanted = "a factor such as path(age)"
        name, first = None, self.word(wanted)
        if self.accept("="):
            name, first = first, self.word(wanted)
        if not self.accept("("):
            return Term(name, None, first, None, first.position)
        column = self.word("a column's name")
        has_argument = self.accept(",")
        position = self.remaining[-1].position
        argument = self.argument() if has_argument else None
        self.expect(")", "')' (several labels go in [brackets], odd names in quotes)")
        return Term(name, first, column, argument, position)

    def argument(self) -> str | range | list[str]:
        if self.accept("["):
            items = [self.word("a label").text]
            while self.accept(","):
                items.append(self.word("a label").text)
            self.expect("]", "',' or ']'")
            return items
        token = self.word("a range, a list or a value")
        if token.kind == "word" and (ends := _RANGE.fullmatch(token.text)):
            low, high = int(ends[1]), int(ends[2])
            if low > high:
                problem = f"the range is empty; write {high}..{low}"
                raise pointed_error(self.text, token.position, problem)
            return range(low, high + 1)
        return token.text
