"""What takes the place of a check's outputs when its pipeline fails."""

from xml.etree import ElementTree

from oplaws.plain import SCHEMA, json_text
from oplaws.units import printable


def failure_document(suffix: str, message: str) -> str:
    """In the format that a file's ending names. No reader of it can take it for a pass."""
    lines = [printable(line) for line in message.splitlines()]
    if suffix == ".json":
        return json_text({"schema": SCHEMA, "verdict": None, "error": "\n".join(lines)})
    if suffix == ".md":
        quoted = "".join(f"    {line}\n" for line in lines)
        return f"### Latency check: error\n\nThe run failed, so there is no verdict.\n\n{quoted}"
    counts = {"name": "oplaws check", "tests": "1", "failures": "0", "errors": "1", "skipped": "0"}
    suites = ElementTree.Element("testsuites", counts)
    suite = ElementTree.SubElement(suites, "testsuite", counts)
    case = ElementTree.SubElement(suite, "testcase", classname="oplaws", name="latency check")
    ElementTree.SubElement(case, "error", message=" ".join(lines))
    ElementTree.indent(suites)
    return ElementTree.tostring(suites, encoding="unicode", xml_declaration=True) + "\n"
