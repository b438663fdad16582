"""The command line. A command is loaded only when it is run.

In come arguments; out come a printed result and an exit status. Each command calls its verb. Read
`analyze.py` first.
"""

import gc
import logging
import os
import traceback
from importlib import import_module
from typing import Any

import click

from oplaws import __version__
from oplaws.cli.bars import show_progress
from oplaws.errors import TRACEBACK, described
from oplaws.progress import watcher
from oplaws.units import printable

COMMANDS = ("analyze", "report", "check", "predict", "fit", "solve", "simulate", "ingest", "run")
BAD_INPUT = 2
INTERRUPTED = 130
_COLLECT_EVERY = 50_000  # new objects. At the default, collecting during imports takes a tenth of a short run


def _tell(message: str) -> None:
    click.echo("\n".join(printable(line) for line in message.split("\n")), err=True)


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _tell(f"Warning: {record.getMessage()}")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"oplaws.cli.{cmd_name}").command if cmd_name in COMMANDS else None

    def invoke(self, ctx: click.Context) -> Any:
        logger, handler = logging.getLogger("oplaws"), _Warnings(logging.WARNING)
        logger.addHandler(handler)
        watching, thresholds = watcher.set(show_progress), gc.get_threshold()
        gc.set_threshold(_COLLECT_EVERY)
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            ctx.exit(BAD_INPUT)
        except KeyboardInterrupt:  # click would exit 1, which means that a check failed
            ctx.exit(INTERRUPTED)
        except (click.ClickException, click.exceptions.Exit):
            raise
        except Exception as error:  # Python would exit 1 too
            if os.environ.get(TRACEBACK):
                _tell(traceback.format_exc())
            traceback.clear_frames(error.__traceback__)  # which may hold all of the memory
            _tell(described(error))
            ctx.exit(BAD_INPUT)
        finally:
            gc.set_threshold(*thresholds)
            watcher.reset(watching)
            logger.removeHandler(handler)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="oplaws")
def main() -> None:
    """Capacity analysis from the logs that you already have.

    \b
    Example:
      oplaws analyze sample_logs/haproxy/exp1-u70.log.gz

    Exit status: 0 done or passed, 1 check failed, 2 any error, 3 check inconclusive.
    """
