"""The runs and the jobs of GitHub Actions, as its API and `gh run list --json` give them."""

import re
from collections.abc import Mapping
from typing import Any

Row = dict[str, Any]

RUNS_NOTE = (
    "A workflow run is timed from its start to its last update, which includes any wait for a runner. For "
    "waits and the runners' utilization, export the runs' jobs."
)


def as_visits(rows: list[Any]) -> tuple[list[Row | None], tuple[str, ...]] | None:
    """Rows under the usual headers, with None for each that did no work; or None if they are not GitHub's."""
    if not rows or not all(isinstance(row, dict) for row in rows):
        return None
    plain = [{re.sub(r"(?<=[a-z])(?=[A-Z])", "_", key).lower(): row[key] for key in row} for row in rows]
    keys = plain[0].keys()
    if {"run_id", "conclusion", "started_at", "completed_at"} <= keys:
        return [_job(row) for row in plain], ()
    if {"conclusion", "created_at", "updated_at"} <= keys and "completed_at" not in keys:
        return [_run(row) for row in plain], (RUNS_NOTE,)
    return None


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
