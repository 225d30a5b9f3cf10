#!/usr/bin/env bash
# Installs the peers into .venv-peers. Dedalus comes as source, and needs the headers of MPI and FFTW.
set -euo pipefail
cd "$(dirname "$0")/../.."

packages=(g++ libopenmpi-dev libfftw3-dev libfftw3-mpi-dev python3-dev)
if [[ -z ${FFTW_PATH:-} ]] && command -v apt-get >/dev/null && ! dpkg -s "${packages[@]}" &>/dev/null; then
    install=(apt-get install -y --no-install-recommends "${packages[@]}")
    ((EUID == 0)) || install=(sudo "${install[@]}")
    "${install[@]}"
fi

# Elsewhere, set MPI_PATH and FFTW_PATH to the folders that hold their include and lib.
export CC=mpicc FFTW_PATH=${FFTW_PATH:-/usr}
export MPI_PATH=${MPI_PATH:-$(dirname "$(mpicc --showme:incdirs | cut -d' ' -f1)")}
.venv/bin/python -m venv .venv-peers
.venv-peers/bin/pip install --prefer-binary -r benchmarks/peers/requirements.txt
touch .venv-peers/installed
