"""A user's Ipopt options, in the types that Ipopt registers for them."""

from __future__ import annotations

import contextlib
import logging
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from ..errors import InputError
from ..hints import FilePath

logger = logging.getLogger(__name__)

# Options of the HSL solvers, which neither Ipopt has, and of the executable's AMPL front end.
_FOREIGN = re.compile(r"(ma\d\d|pardiso|wsmp)_.*|halt_on_ampl_error|wantsol|outlev|hsllib")
_HSL = re.compile(r"m[ac]\d\d")
#: cyipopt goes by a value's type. These options take integers, and all other numeric ones floats.
_INTEGER = re.compile(
    r".*(print_level|_iter|_iters|_steps|_trigger)|watchdog_trial_iter_max|max_soc|soc_method|max_filter_resets"
    r"|num_linear_variables|limited_memory_max_.*|derivative_test_first_index|spral_(cpu_block_size|nemin)"
    r"|mumps_(mem_percent|permuting_scaling|pivot_order|scaling|mpi_communicator)"
)
_FILE_NAMES = ("output_file", "option_file_name")
#: The value of one option, in whatever type the user gave it.
Option: TypeAlias = Any
#: By name, or as text such as "tol=1e-8 max_iter=50".
GivenOptions: TypeAlias = Mapping[str, Option] | str | None


def as_dict(options: GivenOptions) -> dict[str, Option]:
    if isinstance(options, str):
        return dict(pair.split("=", 1) for pair in options.split())
    return dict((options or {}).items())


def ipopt_options(given: dict[str, Option], tee: bool) -> dict[str, Option]:
    """As with the executable, an options file overrides `given`. It is read here, so that it is sifted alike."""
    in_file = _read(given.get("option_file_name", "ipopt.opt"))
    options: dict[str, Option] = {"sb": "yes", "print_level": 5, "honor_original_bounds": "yes"}
    for name, value in {**given, **in_file, "option_file_name": ""}.items():
        name, value = name.removeprefix("OF_"), value.value() if hasattr(value, "value") else value
        if value is None or _FOREIGN.fullmatch(name) or _HSL.fullmatch(str(value)):
            logger.debug("dropped the Ipopt option %s=%s", name, value)
        else:
            options[name] = _typed(name, value)
    if options.get("nlp_scaling_method") == "user-scaling":
        options["nlp_scaling_method"] = "none"  # The program comes to Ipopt scaled.
    return options if tee else {**options, "print_level": 0}


def _typed(name: str, value: Option) -> Option:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if name in _FILE_NAMES:
        return str(value)
    with contextlib.suppress(ValueError):
        # Ipopt also reads Fortran's exponents, as in 1d-8.
        value = float(re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", value) if isinstance(value, str) else value)
    if not (_INTEGER.fullmatch(name) and isinstance(value, float)):
        return value
    if not value.is_integer():
        raise InputError(f"The Ipopt option {name} takes a whole number, not {value}.")
    return int(value)


def _read(path: FilePath) -> dict[str, str]:
    if not path or not Path(path).is_file():
        return {}
    lexer = shlex.shlex(Path(path).read_text("utf-8-sig", "replace"), posix=True)
    lexer.whitespace_split, lexer.escape, lexer.quotes = True, "", '"'
    with contextlib.suppress(ValueError):
        words = list(lexer)
        if len(words) % 2 == 0:
            return dict(zip(words[::2], words[1::2]))
    raise InputError(f"The Ipopt options file {Path(path).absolute()} must hold pairs of a name and a value.")
