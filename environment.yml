# The dependencies from conda-forge, with the ipopt and ipopt_sens executables. Then: pip install --no-deps .
name: pyomo_oed
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.10
  - pip
  # What setup.cfg requires
  - casadi>=3.7
  - clarabel>=0.9
  - cloudpickle>=3
  - emcee>=3.1.6
  - filelock>=4.0
  - llvmlite>=0.44
  - loky>=3.4
  - matplotlib-base>=3.7
  - networkx>=3
  - numpy>=1.26
  - openpyxl>=3.1.3
  - pandas>=2.1.1
  - pint>=0.24.4
  - psutil>=5.9
  - pyomo>=6.9.5
  - scipy>=1.11.1
  - tqdm>=4.60
  # Its extras cyipopt, dask and idaes
  - cyipopt>=1.4.1
  - distributed>=2025.4
  - idaes-pse>=2.9
  # Both executables, in place of the extra sipopt
  - ipopt
