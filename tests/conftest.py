import json
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

from oplaws.cli import main

settings.register_profile(
    "quick", max_examples=30, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def samples():
    return Path(__file__).parent.parent / "sample_logs"


@pytest.fixture(scope="session")
def cli():
    """Run a command in this process and check its exit status. With --json, `.json` holds the output."""

    def run(*arguments, status=0, stdin=None):
        words = [str(argument) for argument in arguments]
        result = CliRunner().invoke(main, words, input=stdin, catch_exceptions=False)
        assert result.exit_code == status, result.output
        assert "An unexpected error" not in result.stderr, result.stderr
        result.json = json.loads(result.stdout) if "--json" in words and result.stdout else None
        return result

    return run
