from pathlib import Path

from scripts.reference import pages

DOCS = Path(__file__).parents[2] / "docs"

(DOCS / "reference").mkdir(exist_ok=True)
for outdated in DOCS.glob("reference/*.schema.json"):
    outdated.unlink()
for name, text in pages().items():
    (DOCS / name).write_text(text, encoding="utf-8")
