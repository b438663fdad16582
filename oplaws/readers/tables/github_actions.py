"""The runs and the jobs of GitHub Actions, as its API and `gh run list --json` give them."""

import re
from collections.abc import Mapping
from typing import Any

Row = dict[str, Any]

RUNS_NOTE = (
    "A workflow run is timed from its start to its last update, which includes any wait for a runner. For "
    "waits and the runners' utilization, export the runs' jobs."
)


def kind_of(row: Any) -> str | None:
    """`jobs` or `runs`, if a table's first row is one of GitHub's."""
    keys = _snake_case(row).keys() if isinstance(row, dict) else set()
    if {"run_id", "conclusion", "started_at", "completed_at"} <= keys:
        return "jobs"
    if {"conclusion", "created_at", "updated_at"} <= keys and "completed_at" not in keys:
        return "runs"
    return None


def as_visit(row: Any, kind: str, device: str | None) -> Any:
    """A row under the usual headers, or None if it did no work. What is not an object is left as it is."""
    if not isinstance(row, dict):
        return row
    visit = (_job if kind == "jobs" else _run)(_snake_case(row))
    return visit | {"device": device} if visit and device else visit


def _snake_case(row: Row) -> Row:
    return {re.sub(r"(?<=[a-z])(?=[A-Z])", "_", key).lower(): value for key, value in row.items()}


def _run(row: Mapping[str, Any]) -> Row | None:
    """A run that was tried again keeps its `created_at`, so only its start tells of the latest attempt."""
    if row.get("conclusion") == "skipped":
        return None
    return {
        "job": row.get("id") or row.get("database_id"),
        "device": "workflows",
        "class": row.get("workflow_name") or row.get("name"),
        "arrival": row.get("run_started_at") or row.get("started_at") or row.get("created_at"),
        "completion": row.get("updated_at") if row.get("conclusion") else None,
        "outcome": _outcome(row.get("conclusion"), ran=True),
    }


def _job(row: Mapping[str, Any]) -> Row | None:
    """A job has a `started_at` even while it is queued. A later attempt lists those not repeated."""
    created, started, conclusion = row.get("created_at"), row.get("started_at"), row.get("conclusion")
    if conclusion == "skipped" or (created and started and str(started) < str(created)):
        return None
    labels = row.get("labels")
    had_runner = bool(row.get("runner_name") or row.get("steps")) or "runner_name" not in row
    ran = had_runner if conclusion else row.get("status") == "in_progress"
    return {
        "job": row.get("id"),
        "device": ",".join(sorted(map(str, labels))) if labels and isinstance(labels, list) else "runners",
        "class": row.get("name"),
        "arrival": created or started,
        "start": started if ran else None,
        "completion": row.get("completed_at") if conclusion else None,
        "outcome": _outcome(conclusion, ran),
    }


def _outcome(conclusion: object, ran: bool) -> str:
    if not conclusion:
        return "running"
    return "ok" if conclusion in ("success", "neutral") else "failed" if ran else "dropped"
