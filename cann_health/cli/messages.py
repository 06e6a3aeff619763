"""The library's messages name Python's arguments. Here they get the keys that the command line takes."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

_ARGUMENT = re.compile(r"(?<![\w./'\"{-])(\w+)=(\{[^{}]*\}|\[[^\[\]]*\])?")


def with_keys(message: str, settings: Mapping[str, Any], groups: Sequence[str]) -> str:
    """``on_invalid='drop'`` becomes ``data.on_invalid='drop'``, from the first of ``groups`` that has the key."""

    def as_key(found: re.Match[str]) -> str:
        group = next((group for group in groups if found[1] in settings[group]), None)
        if group is None or found[1] in settings:
            return found[0]
        # A shell would split the brackets at their spaces.
        return f'"{group}.{found[0]}"' if found[2] else f"{group}.{found[0]}"

    return _ARGUMENT.sub(as_key, message)
