"""The command line's grammar. Each command's module adds its own part."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from importlib import metadata
from typing import Any, NoReturn

from mpi4py import MPI

from dili_fem.cli import cores, models, running, studies, using
from dili_fem.errors import InputError


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # a later flag must not break a script

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def _print_message(self, message: str, file: Any = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            super()._print_message(message, file)


def parse(arguments: Sequence[str]) -> Callable[[], None]:
    """The command that the arguments ask for, ready to run."""
    parser = _Parser(prog="dili", description="Exact posterior samples for PDE inverse problems.")
    parser.add_argument("--version", action="version", version=metadata.version("dili-fem"))
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def add(name: str, action: Callable[[argparse.Namespace], None]) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=action.__doc__, description=action.__doc__)
        command.set_defaults(action=action)
        return command

    for module in (running, using, studies, models):
        module.register(add)
    for command in commands.choices.values():
        if command.get_default("groups"):
            cores.add_flag(command)
    given = parser.parse_args(arguments)
    if "cores" in given:
        if (ranks := cores.ranks_to_start(given)) > 1:
            return partial(cores.relaunch, arguments, ranks)
        given.groups = 1 if given.groups is None else given.groups
    return partial(given.action, given)
