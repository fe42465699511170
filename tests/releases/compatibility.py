"""Whether one description offers all that an older one holds. Additions are compatible."""

import re

_SETS = ("names", "bases", "types", "choices", "labels")
_LOWER = ("minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties")
_UPPER = ("maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties")
_LAST_PART = re.compile(r"[. ][^. ]+$")


def breaks(old, new):
    """What a user of `old` would find broken in `new`. Each is one section of a description."""
    found = []
    for name, facts in old.items():
        problems = _changes(facts, new[name]) if name in new else ["is gone"]
        found += [f"{name}: {problem}" for problem in problems]
    for name, facts in new.items():
        if name not in old and facts.get("required") and _LAST_PART.sub("", name) in old:
            found.append(f"{name}: is new and required")
    return found


def _changes(old, new):
    if "positional" in old:
        yield from _arguments(old, new) if "positional" in new else ["cannot be called"]
    if new.get("required") and not old.get("required"):
        yield "is now required"
    if old.get("repeats") and not new.get("repeats"):
        yield "can no longer be repeated"
    if "choices" in new and "choices" not in old:
        yield f"is now limited to {new['choices']}"
    for key in (*_LOWER, *_UPPER):
        sign = 1 if key in _LOWER else -1
        if key in new and (key not in old or sign * new[key] > sign * old[key]):
            yield f"{key} was {old.get(key)} and is {new[key]}"
    for key, was in old.items():
        if key in ("positional", "keyword", "required", "repeats", *_LOWER, *_UPPER):
            continue
        if key in _SETS:
            kept = new.get(key, was if key == "choices" else [])  # No choices means any value.
            if lost := [each for each in was if each not in kept]:
                yield f"{key} lost {lost}"
        elif new.get(key) != was:
            yield f"{key} was {was!r} and is {new.get(key)!r}"


def _arguments(old, new):
    old_order, new_order = (list(_defaults(facts["positional"])) for facts in (old, new))
    if new_order[: len(old_order)] != old_order:
        yield f"took {old_order} in this order, and takes {new_order}"
    before, after = (_defaults(facts["positional"] + facts["keyword"]) for facts in (old, new))
    for name, default in before.items():
        if name not in after:
            yield f"lost the argument {name}"
        elif default and not after[name]:
            yield f"now requires {name}"
        elif default not in ("", "...", after[name]):
            yield f"the default of {name} was {default} and is {after[name]}"
    for name, default in after.items():
        if name not in before and not default and not name.startswith("*"):
            yield f"has the new required argument {name}"


def _defaults(arguments):
    return {name: default for name, _, default in (text.partition("=") for text in arguments)}
