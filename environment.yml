# What pip cannot install ready-made: pyOptSparse with IPOPT, and PETSc for OpenMDAO under MPI.
#   micromamba create -f environment.yml    (or conda env create -f environment.yml)
#   micromamba activate cribdo
#   pip install -e .
name: cribdo
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pyoptsparse>=2.13
  - numpy>=2.0
  - scipy>=1.16
  - mpich
  - mpi4py>=4.0
  - petsc4py
  - pip
