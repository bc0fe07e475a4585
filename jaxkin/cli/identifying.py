"""`jaxkin identify`."""

import argparse

from jaxkin.cli.console import Exit, Outputs, say
from jaxkin.cli.inputs import log_of, mechanism_of
from jaxkin.fitting.identification import USUAL, identify
from jaxkin.formats.native.writing import require_yaml_name, save


def run(arguments: argparse.Namespace) -> Exit:
    require_yaml_name(arguments.output)
    with Outputs({"-o": arguments.output}):
        mechanism = mechanism_of(arguments)
        log = log_of(arguments, mechanism, 2, dict(arguments.hold))
        fit = identify(mechanism, log, fit=arguments.fit or USUAL)
        save(fit.mechanism, arguments.output)
    say(f"{fit.report()}\n\nwrote {arguments.output}")
    return Exit.OK
