"""Single values out of lines of JSON, found by their keys.

No line is parsed whole. That is quicker, and it also reads what nginx writes without `escape=json`, which
is not valid JSON.
"""

import json
import re

import pyarrow as pa
import pyarrow.compute as pc

_VALUE = r'"(?:[^"\\]|\\.)*"|[^\s",{}\[\]]+'
_PAIR = re.compile(rf'"([^"\\]{{1,100}})"\s*:\s*({_VALUE})')


def pairs(line: str) -> list[tuple[str, str]]:
    """Each key of one line that has a plain value, at any depth, with that value's text."""
    return [(key, value.strip('"')) for key, value in _PAIR.findall(line)]


def values_of(lines: pa.Array, key: str) -> pa.Array:
    """The text of the key's first plain value in each line, still escaped. Null where it has none."""
    found = pc.extract_regex(lines, rf'"{re.escape(key)}"\s*:\s*(?P<value>{_VALUE})')
    text = found.flatten()[0]
    trimmed = pc.ascii_trim(text, '"')
    if (cut := pc.ends_with(text, '\\""').fill_null(False)).true_count:  # its last quote but one is its own
        trimmed = pc.replace_with_mask(trimmed, cut, pc.utf8_slice_codeunits(text.filter(cut), 1, -1))
    return pc.if_else(pc.equal(text, "null"), "", trimmed)


def unescaped(values: pa.Array) -> pa.Array:
    """Text with its JSON escapes undone, where it has any and they are valid."""
    escaped = pc.match_substring(values, "\\").fill_null(False)
    if not escaped.true_count:
        return values
    distinct = values.filter(escaped).dictionary_encode()
    texts = distinct.dictionary.to_pylist()
    try:
        plain = pa.array(json.loads('["' + '","'.join(texts) + '"]'), pa.string())  # at once, which is quick
    except ValueError:
        plain = pa.array([], pa.string())
    if len(plain) != len(texts):
        plain = pa.array(map(_decoded, texts), pa.string())
    return pc.replace_with_mask(values, escaped, plain.take(distinct.indices))


def _decoded(text: str) -> str:
    try:
        return str(json.loads(f'"{text}"')).encode(errors="replace").decode()
    except ValueError:
        return text
