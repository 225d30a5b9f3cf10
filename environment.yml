# The compiled libraries of `make setup ROUTE=conda`, which then adds the rest with pip.
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - pip
  - mpich
  - mpi4py
  - mpi4py-fft
  - h5py=*=mpi_mpich*
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - numba<0.69
