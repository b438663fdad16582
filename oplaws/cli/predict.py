"""`oplaws predict`."""

from typing import Any

import click

from oplaws.cli.shared import json_option, limit_option, measure_options, show


@click.command("predict")
@click.argument("sources", nargs=-1, required=True)
@click.option("--load", metavar="TIMES", help="A multiple of the logged load: 1.5, or 1,2,4, or 0.5..2.")
@click.option("--rate", metavar="RATE", help="Requests a second; a list or a range sweeps.")
@click.option("--users", metavar="N", help="Users of a closed load; a list or a range sweeps.")
@click.option("--with-servers", metavar="[NAME=]N", multiple=True, help="Servers that a device would have.")
@click.option("--with-instances", metavar="[NAME=]N", multiple=True, help="Hosts or pods that it would have.")
@click.option("--speed", metavar="[NAME=]TIMES", multiple=True, help="How many times as fast it would be.")
@limit_option
@click.option(
    "--find", metavar="WHAT[=NAME]", help="Within --limit: the most load, or the fewest servers or instances."
)
@json_option
@measure_options
def command(sources: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Predict latency under another load, or with other servers.

    A source is a log, a folder, a glob, a store or a model file. --servers says what the logged system had.

    \b
    Examples:
      oplaws predict sample_logs/haproxy/exp1-u50.log.gz --load 1.5
      oplaws predict sample_logs/haproxy/exp1-u50.log.gz --limit p95=250ms
    """
    from oplaws.verbs.predict import predict

    show(predict(sources, **options), as_json)
