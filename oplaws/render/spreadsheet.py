"""Users' text in a CSV file, which a spreadsheet may open."""

import pyarrow as pa

_FORMULA = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet would run a cell that opens with one of these


def guarded(table: pa.Table, *names: str) -> pa.Table:
    """With an apostrophe before each label in the named columns that could be taken for a formula."""
    for name in names:
        labels = table[name].combine_chunks().dictionary_encode()
        texts = ["'" + text if text.startswith(_FORMULA) else text for text in labels.dictionary.to_pylist()]
        safe = pa.DictionaryArray.from_arrays(labels.indices, pa.array(texts, pa.string()))
        table = table.set_column(table.schema.get_field_index(name), name, safe)
    return table
