"""The manual's examples run, its printed output is today's, and its links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

import oplaws
from oplaws.cli import COMMANDS, main
from oplaws.fitting import replications

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```\n", re.DOTALL | re.MULTILINE)


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    for folder in ("sample_logs", "pipelines", "docs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)


def run_commands(script):
    """Run the lines that call oplaws. One that should not exit 0 says so in a comment: `# exits 1`."""
    output = ""
    for line in script.replace("\\\n", " ").splitlines():
        if re.match(r"\s*(\.venv/bin/)?oplaws ", line):
            result = CliRunner().invoke(main, shlex.split(line, comments=True)[1:], catch_exceptions=False)
            assert result.exit_code == int((re.search(r"# exits (\d)", line) or (0, 0))[1]), (
                f"{line}\n{result.output}"
            )
            output += result.stdout
    return output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_on_a_page_run_in_order(page, checkout):
    names, output = {}, ""
    for language, text in BLOCK.findall(page.read_text()):
        if language == "sh":
            output = run_commands(text)
        elif language == "python":
            exec(compile(text, str(page), "exec"), names)
        elif language == "output":  # the opening lines of what the last commands printed
            assert output.startswith(text.removesuffix("...\n")), output


@pytest.mark.parametrize("name", COMMANDS)
def test_the_examples_in_a_help_text_run(name, checkout, monkeypatch):
    monkeypatch.setattr(replications, "STEPS", 50_000)
    assert run_commands(main.get_command(None, name).help)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([\w-]*)\)", BLOCK.sub("", page.read_text())):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ], anchor


def test_the_readme_leads_to_every_page():
    linked = (ROOT / "README.md").read_text() + (ROOT / "docs/reference/sources.md").read_text()
    assert [page.name for page in PAGES[1:] if not re.search(f"{page.name}[)#]", linked)] == []


def field_names(value):
    if isinstance(value, dict):
        return set(value).union(*map(field_names, value.values()))
    return set().union(*map(field_names, value)) if isinstance(value, list) else set()


def test_every_json_field_is_documented(samples, monkeypatch):
    monkeypatch.setattr(replications, "STEPS", 20_000)
    log, closed = samples / "haproxy/bursty2-u30.log.gz", {"think_time": "50ms"}
    results = [
        oplaws.analyze(samples / "tables/two-jobs.csv", time_unit="s", servers=1),
        oplaws.analyze(samples / "pgbench/c08.*", **closed),
        oplaws.fit(log),
        oplaws.predict(log, limit="mean=1s"),
        oplaws.check(log, baseline=log, limit="p95=1ms"),
    ]
    words = set(re.findall(r"\w+", (ROOT / "docs/reference/json.md").read_text()))
    fields = {
        re.sub(r"_(interval|p\d+)", "", name) for name in field_names([each.to_dict() for each in results])
    }
    assert fields - words == set()
