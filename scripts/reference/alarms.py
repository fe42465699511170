"""The alarm reference, from the alarm table."""

from jarwatch_schemas.alarms import ALARMS, AlarmRule, Effect
from scripts.reference.markdown import document, table

_INTRODUCTION = """\
Acknowledge an alarm in the console, or with:

```sh
jarwatch send site.toml ups1 acknowledge code=jar_at_cutoff
```

No alarm drops the load. A latching alarm stays, with its effect, until its cause is gone and it has
been acknowledged. To change an alarm's severity, thresholds or delays for a site or a cabinet:

```toml
[alarms.jar_hot]
raise_at = 42    # clear_at moves with it, unless it is given too
delay_s = 30

[cabinets.ups1.alarms.ambient_high]    # overrides the site's setting, key by key
raise_at = 30
```"""

_EFFECTS = {
    Effect.NONE: "",
    Effect.FLOAT_ONLY: "Holds the charger at float.",
    Effect.STOP_CHARGING: "Stops the charge.",
}


def page() -> str:
    rows = (
        (f"`{rule.code}`", rule.severity, rule.meaning, _behaviour(rule), rule.advice)
        for _, rule in sorted(ALARMS.items())
    )
    headings = ("Code", "Severity", "Meaning", "Behaviour", "What to do")
    return document("Alarms", _INTRODUCTION, table(headings, rows))


def _behaviour(rule: AlarmRule) -> str:
    raised = _when(rule.raise_at, rule.unit + " or below" * rule.low, rule.delay_s) or "at once"
    cleared = _when(rule.clear_at, rule.unit, rule.clear_delay_s)
    sentences = (
        f"Raised {raised}.",
        cleared and f"Clears {cleared}.",
        "Latches." if rule.latching else "",
        _EFFECTS[rule.effect],
        rule.yields_to and f"Gives way to `{rule.yields_to}`.",
    )
    return " ".join(filter(None, sentences))


def _when(threshold: float | None, unit: str, delay_s: float) -> str:
    level = "" if threshold is None else f"at {threshold:g} {unit}".replace(" %", "%")
    return ", ".join(filter(None, (level, f"after {delay_s:g} s" if delay_s else "")))
