"""The visits that `queues` makes, as the logs of a web server or a load generator."""

from datetime import UTC, datetime

NGINX = '$remote_addr [$time_local] "$request" $status $request_time $msec'
EPOCH = 1_770_000_000


def save_nginx(visits, path):
    """In order of completion. The columns `path` and `status` are optional."""
    lines = []
    for visit in visits.sort_values("completion").itertuples():
        end = round(EPOCH + visit.completion, 3)
        request = f"GET {getattr(visit, 'path', '/a')} HTTP/1.1"
        lines.append(
            f'10.0.0.1 [{datetime.fromtimestamp(end, UTC):%d/%b/%Y:%H:%M:%S} +0000] "{request}" '
            f"{int(getattr(visit, 'status', 200))} {end - round(EPOCH + visit.arrival, 3):.3f} {end:.3f}\n"
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(lines))
    return path


def save_jmeter(visits, path):
    """With as many threads as the column `users` says, taken in turn."""
    lines = ["timeStamp,elapsed,label,responseCode,threadName,success,grpThreads,allThreads\n"]
    for number, visit in enumerate(visits.itertuples()):
        start, end = (round((EPOCH + time) * 1000) for time in (visit.arrival, visit.completion))
        lines.append(
            f"{start},{end - start},a,200,TG 1-{number % visit.users},true,{visit.users},{visit.users}\n"
        )
    path.write_text("".join(lines))
    return path


def later(visits, seconds):
    return visits.assign(**{name: visits[name] + seconds for name in ("arrival", "start", "completion")})


def messages(result):
    return " ".join(result.findings["message"])
