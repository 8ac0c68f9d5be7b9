# conda env create -f environment.yml && conda activate hpcda && HPCDA_SITE_MPI=1 pip install .
name: hpcda
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - mpich
  - petsc4py
  - annotated-types
  - cf-units
  - cftime
  - h5netcdf>=1.7
  - h5py>=3.7
  - jinja2
  - llvmlite
  - matplotlib>=3.7
  - mpi4py>=3.1
  - netcdf4
  - numba>=0.60
  - numpy>=1.24
  - pandas>=2.1
  - pot
  - pydantic>=2.5
  - pyfftw>=0.13
  - scipy>=1.12
  - tabulate
  - threadpoolctl
  - tqdm
  - xarray
  # For the tests
  - hypothesis
  - pytest
  - pytest-mpi
  - pytest-xdist
  - pyyaml
