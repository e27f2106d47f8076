"""Prints the requirements of setup.cfg, each pinned to its lowest allowed version. The arguments name extras."""

import configparser
import sys

setup = configparser.ConfigParser()
setup.read("setup.cfg")
groups = [setup["options"]["install_requires"], *(setup["options.extras_require"][name] for name in sys.argv[1:])]
print(*(line.replace(">=", "==") for group in groups for line in group.splitlines() if ">=" in line), sep="\n")
