"""Make received text safe to log or repeat: one printable line, of limited length."""

from pydantic import ValidationError


def one_line(text: str, most_chars: int = 500) -> str:
    line = "".join(letter if letter.isprintable() else " " for letter in text[:most_chars])
    return line if len(text) <= most_chars else line + "…"


def first_problem(error: ValidationError) -> str:
    """Where a message is wrong and how. The value is left out, because it is not trusted."""
    problem = error.errors(include_input=False, include_url=False, include_context=False)[0]
    place = one_line(".".join(map(str, problem["loc"])), 80) or "the payload"
    return f"{place}: {problem['msg']}"
