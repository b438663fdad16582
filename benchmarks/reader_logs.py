"""A log for each reader, for `speed.py`. Each function gives the text of about that many records."""

import io
import json
from collections.abc import Callable
from datetime import UTC, datetime

import pandas as pd
from large_logs import START

DISKS = [f"sd{letter}" for letter in "abcdefghij"]
WEB_FORMAT = (
    '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent $request_time $msec'
)
BANNER = "Linux 6.1.0 (db1) \t2026-03-02 \t_x86_64_\t(4 CPU)\n\n"


def at(seconds: float, pattern: str = "%Y-%m-%dT%H:%M:%S") -> str:
    return datetime.fromtimestamp(START + seconds, UTC).strftime(pattern)


def lines(line: Callable[[int], str], header: str = "") -> Callable[[int], str]:
    return lambda records: header + "".join(line(i) + "\n" for i in range(records))


def reports(report: Callable[[int], str], header: str = "") -> Callable[[int], str]:
    return lambda records: lines(report, header)(records // len(DISKS))


def sysstat_json(statistics: Callable[[int], dict]) -> Callable[[int], str]:
    def text(records: int) -> str:
        host = {
            "nodename": "db1",
            "number-of-cpus": 4,
            "statistics": [statistics(i) for i in range(records // len(DISKS))],
        }
        return json.dumps({"sysstat": {"hosts": [host]}}, indent=1)

    return text


def table(records: int) -> pd.DataFrame:
    arrival = pd.to_datetime(START * 1000 + 10 * pd.RangeIndex(records), unit="ms")
    return pd.DataFrame({"device": "app", "arrival": arrival, "completion": arrival + pd.Timedelta("7ms")})


def xlsx(records: int) -> bytes:
    buffer = io.BytesIO()
    table(records).to_excel(buffer, index=False)
    return buffer.getvalue()


def otlp_batch(first: int, spans: int) -> dict:
    def span(i: int) -> dict:
        ids = {"traceId": f"{i + 1:032x}", "spanId": f"{i + 1:016x}", "name": "GET /cart", "kind": 2}
        start = START * 10**9 + i * 10**7
        return ids | {"startTimeUnixNano": str(start), "endTimeUnixNano": str(start + 7 * 10**6)}

    resource = {"attributes": [{"key": "service.name", "value": {"stringValue": "web"}}]}
    return {
        "resourceSpans": [
            {"resource": resource, "scopeSpans": [{"spans": [span(first + i) for i in range(spans)]}]}
        ]
    }


def jaeger(records: int) -> str:
    def trace(i: int) -> dict:
        span = {
            "traceID": f"{i + 1:032x}",
            "spanID": f"{i + 1:016x}",
            "operationName": "GET /cart",
            "references": [],
        }
        span |= {"startTime": START * 10**6 + i * 10**4, "duration": 7000, "tags": [], "processID": "p1"}
        return {"traceID": span["traceID"], "spans": [span], "processes": {"p1": {"serviceName": "web"}}}

    return json.dumps({"data": [trace(i) for i in range(records)]})


def k6_point(i: int) -> str:
    tags = {"method": "GET", "name": "cart", "status": "200", "expected_response": "true"}
    data = {"time": at(i / 100, "%Y-%m-%dT%H:%M:%S.%fZ"), "value": 7.25, "tags": tags}
    return json.dumps({"metric": "http_req_duration", "type": "Point", "data": data}, separators=(",", ":"))


def zipkin(records: int) -> str:
    def span(i: int) -> dict:
        ids = {"traceId": f"{i + 1:032x}", "id": f"{i + 1:016x}", "kind": "SERVER", "name": "get /cart"}
        times = {"timestamp": START * 10**6 + i * 10**4, "duration": 7000}
        return ids | times | {"localEndpoint": {"serviceName": "web"}}

    return json.dumps([[span(i)] for i in range(records)])


def haproxy(i: int) -> str:
    return (
        f"10.0.0.1:{5000 + i % 5000} [{at(i // 100, CLF)}.{i % 100:02}0] fe app/s1 0/{i % 3}/0/7/{7 + i % 3} "
        f'200 74 - - ---- 5/1/0/0/0 0/0 "GET /items/{i} HTTP/1.1"'
    )


def fine(i: int, late: float = 0) -> str:
    return at(i / 100 + late, "%Y-%m-%dT%H:%M:%S.%fZ")


CLF = "%d/%b/%Y:%H:%M:%S"
LOGS: dict[str, Callable[[int], str | bytes]] = {
    "csv": lambda records: table(records).to_csv(index=False),
    "jsonl": lambda records: table(records).to_json(orient="records", lines=True, date_format="iso"),
    "json": lambda records: table(records).to_json(orient="records", date_format="iso"),
    "parquet": lambda records: table(records).to_parquet(),
    "xlsx": xlsx,
    "haproxy": lines(haproxy),
    "haproxy+docker": lines(
        lambda i: json.dumps(
            {"log": haproxy(i) + "\n", "stream": "stdout", "time": fine(i)}, separators=(",", ":")
        )
    ),
    "haproxy+cri": lines(lambda i: f"{fine(i)} stdout F {haproxy(i)}"),
    "web": lines(
        lambda i: (
            f'10.0.0.1 - - [{at(i // 100, CLF)} +0000] "GET /items/{i} HTTP/1.1" '
            f"200 74 0.007 {START + i / 100:.3f}"
        )
    ),
    "web-json": lines(
        lambda i: (
            f'{{"msec":"{START + i / 100:.3f}","request":"GET /items/{i} HTTP/1.1",'
            '"status":200,"request_time":0.007}'
        )
    ),
    "envoy": lines(
        lambda i: f'[{fine(i)}] "GET /items/{i} HTTP/1.1" 200 - 0 74 7 6 "-" "curl" "{i}" "a" "10.0.0.5:80"'
    ),
    "traefik": lines(
        lambda i: (
            f'10.0.0.1 - - [{at(i // 100, CLF)} +0000] "GET /items/{i} HTTP/1.1" 200 74 "-" "-" {i} '
            '"shop@docker" "http://10.0.0.5:80" 7ms'
        )
    ),
    "elb": lines(
        lambda i: (
            f"http {fine(i, 0.007)} app/lb/1 10.0.0.1:5000 10.0.0.5:80 0.000 0.007 0.000 200 200 90 74 "
            f'"GET http://shop:80/items/{i} HTTP/1.1" "curl" - - arn:targetgroup/shop/1 "-" "-" "-" 0 '
            f'{fine(i)} "forward" "-"'
        )
    ),
    "w3c": lines(
        lambda i: f"{at(i // 100, '%Y-%m-%d %H:%M:%S')} GET /items/{i} 443 200 7",
        "#Fields: date time cs-method cs-uri-stem s-port sc-status time-taken\n",
    ),
    "postgres": lines(
        lambda i: (
            f"{fine(i)[:-4].replace('T', ' ')} UTC [{i % 8}] LOG:  duration: 0.700 ms  "
            f"statement: SELECT name FROM items WHERE id = {i}"
        )
    ),
    "mysql": lines(
        lambda i: (
            f"# Time: {fine(i)}\n# User@Host: a[a] @ localhost []\n"
            f"# Query_time: 0.000700  Lock_time: 0.000001\nSET timestamp={START + i // 100};\n"
            f"SELECT name FROM items WHERE id = {i};"
        )
    ),
    "gatling": lines(
        lambda i: "REQUEST\t\tcart\t{}\t{}\tOK\t ".format(*(START * 1000 + i * 10 + t for t in (0, 7)))
    ),
    "locust": lines(
        lambda i: f"{START + i},8,Aggregated,{i * 100},0,7.25",
        "Timestamp,User Count,Name,Total Request Count,Total Failure Count,Total Average Response Time\n",
    ),
    "jmeter": lines(
        lambda i: f"{START * 1000 + i * 10},7,cart,200,OK,Users 1-{i % 8},true,8",
        "timeStamp,elapsed,label,responseCode,responseMessage,threadName,success,allThreads\n",
    ),
    "k6": lines(k6_point),
    "pgbench": lines(lambda i: f"{i % 8} {i // 8 + 1} 7000 0 {START + i // 100} {i % 100 * 10_000}"),
    "sacct": lines(
        lambda i: f"{i + 1}|short|{at(i)}|{at(i + 60)}|{at(i + 600)}|4|COMPLETED",
        "JobID|Partition|Submit|Start|End|AllocCPUS|State\n",
    ),
    "swf": lines(
        lambda i: f"{i + 1} {i} 60 540 4 -1 -1 4 600 -1 1 1 1 1 1 1 -1 -1",
        "; Version: 2.2\n; MaxProcs: 4096\n",
    ),
    "diskstats": reports(
        lambda i: (
            f"{START + i}\n"
            + "\n".join(
                f"8 0 {disk} {i * 30} 0 {i * 240} {i * 60} {i * 10} 0 {i * 80} {i * 60} 0 {i * 100} {i * 120}"
                for disk in DISKS
            )
        )
    ),
    "vmstat": lines(
        lambda i: f" 1  0  0 900 35 16  0  0  8 13 333 476 58  5 36  0  1 {at(i, '%Y-%m-%d %H:%M:%S')}",
        " r  b swpd free buff cache si so bi bo in cs us sy id wa st UTC\n",
    ),
    "sadf": reports(
        lambda i: "\n".join(
            f"db1;1;{at(i, '%Y-%m-%d %H:%M:%S')} UTC;{disk};40.00;0.12;3.00;10.00" for disk in DISKS
        ),
        "# hostname;interval;timestamp;DEV;tps;aqu-sz;await;%util\n",
    ),
    "sar": reports(
        lambda i: "\n".join(f"{at(i + 1, '%H:%M:%S')} {disk} 40.00 0.12 3.00 10.00" for disk in DISKS),
        BANNER + "00:00:00 DEV tps aqu-sz await %util\n",
    ),
    "iostat": reports(
        lambda i: (
            f"{at(i)}+0000\nDevice r/s r_await w/s w_await aqu-sz %util\n"
            + "".join(f"{disk} 30.00 2.00 10.00 6.00 0.12 10.00\n" for disk in DISKS)
        ),
        BANNER,
    ),
    "iostat-json": sysstat_json(
        lambda i: {
            "timestamp": at(i) + "+0000",
            "disk": [
                {
                    "disk_device": disk,
                    "r/s": 30,
                    "w/s": 10,
                    "r_await": 2,
                    "w_await": 6,
                    "aqu-sz": 0.12,
                    "util": 10,
                }
                for disk in DISKS
            ],
        }
    ),
    "sadf-json": sysstat_json(
        lambda i: {
            "timestamp": {"date": at(i, "%Y-%m-%d"), "time": at(i, "%H:%M:%S"), "utc": 1, "interval": 1},
            "disk": [
                {"disk-device": disk, "tps": 40, "await": 3, "aqu-sz": 0.12, "util-percent": 10}
                for disk in DISKS
            ],
        }
    ),
    "otlp": lambda records: lines(lambda i: json.dumps(otlp_batch(i * 500, 500)))(records // 500),
    "otlp-document": lambda records: json.dumps(otlp_batch(0, records), indent=1),
    "jaeger": jaeger,
    "zipkin": zipkin,
}
