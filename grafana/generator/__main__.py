from pathlib import Path

from grafana.generator import dashboards

for name, text in dashboards().items():
    (Path(__file__).parents[1] / "dashboards" / name).write_text(text, encoding="utf-8")
