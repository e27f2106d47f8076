"""environment.yml stays in step with setup.cfg."""

import configparser
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
#: The packages that conda-forge names otherwise.
CONDA_NAMES = {"matplotlib": "matplotlib-base", "dask[distributed]": "distributed"}


def test_conda_environment_has_the_requirements_of_setup_cfg():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    groups = [setup["options"]["install_requires"]]
    groups += [setup["options.extras_require"][extra] for extra in ("cyipopt", "dask", "idaes")]
    expected = {"python" + setup["options"]["python_requires"], "pip", "ipopt"}
    for line in "\n".join(groups).splitlines():
        if line and ";" not in line:  # A line with a marker is about one platform's wheels.
            name, versions = re.fullmatch(r"([^<>=!~]+)(.*)", line).groups()
            expected.add(CONDA_NAMES.get(name, name) + versions)
    dependencies = (ROOT / "environment.yml").read_text().partition("\ndependencies:\n")[2]
    assert set(re.findall(r"^  - (\S+)", dependencies, re.MULTILINE)) == expected
