"""JSON's lists of records as sheets."""

import json
import re
from collections.abc import Iterator
from typing import Any

from jaxmar.data.files.sheet import Sheet, check_cell_count
from jaxmar.data.inputs.series import MAX_OBSERVATIONS

_DEEPEST = 32
_MOST_LISTS = 100
_EXACT_DIGITS = 19
"""Whole numbers up to this length stay whole, for the sake of Unix times in nanoseconds."""
_TOO_DEEP = f"Its JSON is nested more than {_DEEPEST} levels deep. Save the table as CSV."

Record = dict[str, Any]


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*(\{|\[\s*[-\d"\[\]{])', text))


def json_sheets(text: str) -> list[Sheet]:
    """One for each list of records, which is named after the keys that lead to it."""
    lists = dict(_lists_of_records(_parse(text), ()))
    if not lists:
        raise ValueError(
            'Its JSON holds no list of records, such as [{"date": "2020-01-31", "price": 1.5}]. '
            "Download it again as CSV, or open it with pandas.read_json."
        )
    longest = max(map(len, lists.values()))
    tables = {name: records for name, records in lists.items() if len(records) > longest / 10}
    if len(tables) > _MOST_LISTS:
        raise ValueError(f"Its JSON holds {len(tables):,} lists of records. Save the one you need.")
    return [_sheet(name, records) for name, records in tables.items()]


def _parse(text: str) -> Any:
    if text.count("{") + text.count("[") > MAX_OBSERVATIONS:
        raise ValueError(
            f"It has more than {MAX_OBSERVATIONS:,} records. Save the part that you need."
        )
    # JSON Lines has a record on each line.
    if re.match(r"\s*\{.*\}\s*\n\{", text):
        text = "[" + re.sub(r"\}(?=\s*\n\{)", "},", text) + "]"
    try:
        return json.loads(text, parse_int=lambda x: int(x) if len(x) <= _EXACT_DIGITS else float(x))
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    except json.JSONDecodeError as error:
        raise ValueError(f"It cannot be read as JSON ({error}). Download it again.") from None


def _lists_of_records(node: Any, keys: tuple[str, ...]) -> Iterator[tuple[str, list[Record]]]:
    if len(keys) >= _DEEPEST:
        raise ValueError(_TOO_DEEP)
    if isinstance(node, list) and node and all(isinstance(item, dict) for item in node):
        yield ".".join(keys), node
    for key, child in enumerate(node) if isinstance(node, list) else node.items():
        if isinstance(child, list | dict):
            yield from _lists_of_records(child, (*keys, str(key)))


def _sheet(name: str, records: list[Record]) -> Sheet:
    rows = [dict(_fields(record)) for record in records]
    names = list(dict.fromkeys(key for row in rows for key in row))
    check_cell_count(len(rows), len(names))
    return Sheet.of_values(name, [names, *([row.get(key) for key in names] for row in rows)])


def _fields(record: Record, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
