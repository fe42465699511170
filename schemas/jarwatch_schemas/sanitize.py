"""Make received text safe to log or repeat: one printable line, of limited length."""


def one_line(text: str, most_chars: int = 500) -> str:
    line = "".join(letter if letter.isprintable() else " " for letter in text[:most_chars])
    return line if len(text) <= most_chars else line + "…"
