#!/usr/bin/env bash
# Creates .venv with mgsim and its MPI stack. See docs/installation.md.
# Usage: setup.sh [packages|conda|source]
set -euo pipefail
cd -P "$(dirname "$0")/.."

readonly PROJECT='.[cmc,flames,steady,test]'
readonly STATE=.venv/setup
readonly SYSTEM_PYTHON=/usr/bin/python3
# With the serial h5py beside the parallel one, a script that only reads files starts no MPI.
PACKAGES=(
    openmpi-bin python3-venv python3-numpy python3-mpi4py python3-mpi4py-fft
    python3-h5py python3-h5py-mpi python3-h5py-serial python3-petsc4py-real python3-slepc4py-real
)
[[ $(uname -m) == x86_64 ]] || PACKAGES+=(shellcheck) # for the tests; pip has it for x86 only
readonly PETSC_DEFAULTS='--with-fc=0 --with-cxx=0 --with-debugging=0 --with-x=0 COPTFLAGS=-O2'
MINIMUM_PYTHON=$(sed -n 's/^requires-python *= *">= *\([0-9.]*\).*/\1/p' pyproject.toml)

# Each of these would let another installation stand in for ours.
unset PYTHONPATH PYTHONHOME PETSC_DIR PETSC_ARCH SLEPC_DIR PIP_USER PIP_TARGET PIP_PREFIX
export PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_NO_INPUT=1

say() { echo "setup: $*"; }

die() {
    echo "setup: error: $1" >&2
    shift
    (($# == 0)) || printf '  %s\n' "$@" >&2
    exit 2
}

have() { command -v "$1" >/dev/null; }
recorded() { cat "$STATE/$1" 2>/dev/null || true; }
stack() { .venv/bin/python scripts/stack.py "$@"; }
pip() { "${venv_alias:-.venv}/bin/python" -m pip "$@"; }

# Usage: step DESCRIPTION COMMAND... Shows the command's output only if it fails.
step() {
    say "$1"
    if ! "${@:2}" >"$log" 2>&1 </dev/null; then
        tail -n 30 "$log" >&2
        trap - EXIT
        die "failed while $1." "The full output is in $log." \
            "Once the cause is removed, the same command continues from here."
    fi
}

new_enough() {
    "$1" -c "import sys; sys.exit(sys.version_info < (${MINIMUM_PYTHON//./, }))" 2>/dev/null
}

# ---- apt

# Succeeds if apt can be used, asking for the sudo password where there is a terminal.
can_use_apt() {
    have apt-get || return 1
    ((EUID == 0)) && return
    have sudo && { sudo -n true 2>/dev/null || { [[ -t 0 ]] && sudo -v; }; }
}

apt_get() {
    local command=(env DEBIAN_FRONTEND=noninteractive apt-get -y -o DPkg::Lock::Timeout=300)
    ((EUID == 0)) || command=(sudo "${command[@]}")
    "${command[@]}" "$@"
}

apt_update() {
    say "updating apt's package lists"
    # One unreachable third-party source need not stop the installation.
    apt_get -qq update </dev/null || say "continuing with the package lists at hand"
}

apt_install() { step "installing $*" apt_get install --no-install-recommends "$@"; }

# ---- The environment

# What the compiled libraries are tied to. When it changes, .venv is made anew.
foundation() {
    echo "$1 $PWD"
    .venv/bin/python -V 2>/dev/null | cut -d . -f 1,2 || true
    if [[ $1 == packages ]]; then
        dpkg-query -W -f '${db:Status-Status} ${Package} ${Version}\n' "${PACKAGES[@]}" 2>&1 || true
    elif [[ $1 == conda ]]; then
        cksum <environment.yml
    fi
}

# What pip was asked for and what it holds. When it changes, pip and the checks run again.
contents() {
    cat pyproject.toml scripts/{setup.sh,stack.py} | cksum
    printf '%s\n' .venv/lib/python*/site-packages/*.dist-info | LC_ALL=C sort
}

# Usage: keeps_venv ROUTE. Succeeds if .venv can stay as it is, and otherwise removes it.
keeps_venv() {
    if [[ $rebuild == no && $(recorded foundation) == "$(foundation "$1")" ]]; then
        rm -f $STATE/contents
        return
    fi
    if [[ -e .venv ]]; then
        [[ -e .venv/pyvenv.cfg || -d .venv/conda-meta || -d $STATE || -z $(ls -A .venv) ]] ||
            die ".venv is not a virtual environment." "Move it out of the way."
        say "replacing .venv, which was made for another route, folder or set of libraries"
    fi
    rm -f $STATE/foundation
    rm -rf .venv
    return 1
}

# Usage: prepare_venv ROUTE PYTHON MPIRUN
prepare_venv() {
    ! keeps_venv "$1" || return 0
    mkdir -p $STATE
    echo "$1" >$STATE/route
    step "creating .venv with $2" "$2" -m venv .venv
    # The first mpirun on PATH may belong to another MPI library.
    printf '#!/usr/bin/env bash\nexec %q "$@"\n' "$3" >.venv/bin/mpirun
    chmod +x .venv/bin/mpirun
    foundation "$1" >$STATE/foundation
}

# A limited library, such as a serial h5py, would serve a user, but setup promises all of them.
examine() {
    local report
    report=$(RANKS=2 bash scripts/launch.sh .venv/bin/python -m mgsim doctor 2>&1) &&
        ! grep -q '^  limited' <<<"$report" && echo "$report" && return
    printf '%s\n' "$report" "To start again, remove .venv."
    return 1
}

finish() {
    # pip would do this on one core, and for every library's test suite too.
    # Some wheels hold files that are not meant to compile.
    say "byte-compiling"
    .venv/bin/python -m compileall -qq -j 0 -x '/tests/|/mypyc?/' .venv/lib || true
    step "checking the libraries" examine
    cat "$log"
    contents >$STATE/contents
    say "done in $SECONDS s"
}

# ---- The package route

missing_packages() {
    local package
    for package in "${PACKAGES[@]}"; do
        grep -qx installed < <(dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null) ||
            printf '%s ' "$package"
    done
}

# Installs the distribution's packages, or sets `obstacle` to the reason it cannot.
get_packages() {
    local missing version
    if ! have dpkg-query || ! have apt-get; then
        obstacle="this system has no apt"
        return
    fi
    if [[ -x $SYSTEM_PYTHON ]] && ! new_enough $SYSTEM_PYTHON; then
        obstacle="the distribution's Python is older than $MINIMUM_PYTHON"
        return
    fi
    read -ra missing <<<"$(missing_packages)"
    ((${#missing[@]} > 0)) || return 0
    if ! can_use_apt; then
        obstacle="installing packages needs root or sudo"
        remedy="have an administrator run: apt-get install --no-install-recommends ${missing[*]}"
        return
    fi
    apt_update
    version=$(apt-cache show --no-all-versions python3 2>/dev/null | sed -n 's/^Version: //p') ||
        true
    if [[ -z $version ]]; then
        obstacle="apt has no package lists"
        remedy="repair the sources that apt-get update reports"
    elif dpkg --compare-versions "$version" lt "$MINIMUM_PYTHON"; then
        obstacle="the distribution's Python is older than $MINIMUM_PYTHON"
    elif ! apt_get install --simulate --no-install-recommends "${missing[@]}" >"$log" 2>&1; then
        obstacle="apt cannot install ${missing[*]} ($(tail -n 1 "$log"))"
    else
        apt_install "${missing[@]}"
    fi
}

install_from_packages() {
    get_packages
    [[ -z $obstacle ]] || return 0
    prepare_venv packages $SYSTEM_PYTHON /usr/bin/mpirun.openmpi
    step "linking the distribution's libraries into .venv" stack link $STATE/constraints.txt
    stack requirements compiled >$STATE/requirements.txt
    if ! pip install --dry-run --no-index --no-deps -r $STATE/requirements.txt >"$log" 2>&1; then
        obstacle="the distribution's libraries are too old ($(tail -n 1 "$log"))"
        return
    fi
    step "installing mgsim and its Python dependencies" \
        pip install --no-compile --prefer-binary -c $STATE/constraints.txt -e "$PROJECT"
}

# ---- The conda route

# Prints the command. Where conda is a shell function, its variable has the program.
find_conda() {
    local name
    for name in micromamba "${MAMBA_EXE:-mamba}" "${CONDA_EXE:-conda}"; do
        command -v "$name" && return
    done
    return 1
}

install_from_conda() {
    local conda
    if ! keeps_venv conda; then
        conda=$(find_conda) ||
            die "the conda route needs micromamba, mamba or conda." "Put one of them on PATH."
        CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true step "creating .venv with $conda" \
            "$conda" env create --prefix "$PWD/.venv" --file environment.yml
        mkdir -p $STATE
        echo conda >$STATE/route
        foundation conda >$STATE/foundation
    fi
    # Packages in ~/.local would come before those of a conda environment.
    PYTHONNOUSERSITE=1 step "installing mgsim and its Python dependencies" \
        pip install --no-compile --prefer-binary -e "$PROJECT"
}

# ---- The source route

# Usage: builds HEADER_LINES STATEMENT [FLAG...]. Succeeds if mpicc compiles and links them.
builds() {
    local folder status=0 flags
    folder=$(mktemp -d)
    read -ra flags <<<"${CPPFLAGS:-} ${CFLAGS:-} ${LDFLAGS:-}"
    printf '%b\nint main(void) { %s; return 0; }\n' "$1" "$2" >"$folder/probe.c"
    "$mpicc" "$folder/probe.c" -o "$folder/probe" ${flags[@]+"${flags[@]}"} "${@:3}" \
        >/dev/null 2>&1 || status=$?
    rm -r "$folder"
    return $status
}

# Sets `python` to an interpreter that can make environments and build extensions.
find_python() {
    local candidates candidate versioned
    versioned=$(compgen -c python3. | grep -x 'python3\.[0-9]*' | tr '\n' ' ') || true
    read -ra candidates <<<"python3 $SYSTEM_PYTHON $versioned"
    [[ ! -s $STATE/python ]] || candidates=("$(recorded python)" "${candidates[@]}")
    [[ -z ${PYTHON:-} ]] || candidates=("$PYTHON")
    for candidate in "${candidates[@]}"; do
        new_enough "$candidate" && python=$("$candidate" scripts/stack.py builder 2>/dev/null) &&
            return
    done
    return 1
}

find_fftw() {
    local prefix=${FFTW_DIR:-${FFTW_ROOT:-/usr}}
    builds '#include <fftw3.h>' 'fftw_cleanup(); fftwf_cleanup()' \
        "-I${FFTW_INCLUDE_DIR:-$prefix/include}" "-L${FFTW_LIBRARY_DIR:-$prefix/lib}" \
        "-L$prefix/lib64" -lfftw3 -lfftw3f
}

# Sets `hdf5` to the variable that leads h5py's build to a parallel HDF5.
find_hdf5() {
    local header='#include <hdf5.h>' call='H5Pset_fapl_mpio(0, MPI_COMM_WORLD, MPI_INFO_NULL)'
    local prefix=${HDF5_DIR:-${HDF5_ROOT:-}} name flags
    if [[ -z $prefix ]]; then
        for name in ${HDF5_PKGCONFIG_NAME:-hdf5 hdf5-mpi hdf5-openmpi hdf5-mpich}; do
            pkg-config --exists "$name" 2>/dev/null || continue
            read -ra flags <<<"$(pkg-config --cflags --libs "$name")"
            hdf5=HDF5_PKGCONFIG_NAME=$name
            builds "$header" "$call" "${flags[@]}" && return
        done
        have h5pcc || return 1
        prefix=$(dirname "$(dirname "$(command -v h5pcc)")")
    fi
    hdf5=HDF5_DIR=$prefix
    builds "$header" "$call" "-I$prefix/include" "-L$prefix/lib" -lhdf5
}

find_lapack() {
    local header='void dgetrf_(void);' call='dgetrf_()'
    [[ -n ${PETSC_CONFIGURE_OPTIONS:-}${MKLROOT:-} ]] ||
        builds "$header" "$call" -llapack -lblas || builds "$header" "$call" -lopenblas
}

# Usage: lacks DESCRIPTION DEBIAN_PACKAGE...
lacks() {
    lacking+=("- $1")
    providers+=("${@:2}")
}

survey() {
    lacking=() providers=()
    find_python ||
        lacks "Python $MINIMUM_PYTHON or newer, with venv and headers (PYTHON names it)" \
            python3-dev python3-venv
    { builds '#include <mpi.h>' 'MPI_Finalize()' && have "$mpirun"; } ||
        lacks "MPI with a C compiler (MPICC and MPIRUN name its commands)" \
            gcc libc6-dev libopenmpi-dev openmpi-bin
    find_fftw ||
        lacks "FFTW 3 in double and single precision, with headers (FFTW_DIR names its prefix)" \
            libfftw3-dev
    find_hdf5 ||
        lacks "parallel HDF5 for that MPI, with headers (HDF5_DIR names its prefix)" \
            libhdf5-openmpi-dev pkg-config
    find_lapack ||
        lacks "BLAS and LAPACK (or --with-blaslapack-dir=PREFIX in PETSC_CONFIGURE_OPTIONS)" \
            liblapack-dev
}

get_build_tools() {
    survey
    if ((${#lacking[@]} > 0)) && can_use_apt; then
        apt_update
        apt_install "${providers[@]}"
        survey
    fi
    ((${#lacking[@]} > 0)) || return 0
    die "building from source needs, and could not find:" "${lacking[@]}" \
        "On a cluster, load their modules. Debian has them as: ${providers[*]}" \
        ${remedy:+"Or, to build nothing, $remedy"}
}

# Usage: build NAME [PIP_OPTION...]. Does nothing if a suitable version is installed.
build() {
    local requirement
    requirement=$(stack requirements "$1")
    # These are thin wrappers in huge files, which take minutes longer with Python's -O2 -g.
    # A cached wheel may have been built against another MPI.
    CFLAGS="-O1 -g0 -DNDEBUG ${CFLAGS:-}" \
        pip install --no-compile --no-cache-dir --no-binary "$1" "${@:2}" "$requirement"
}

build_h5py() (
    unset HDF5_DIR HDF5_PKGCONFIG_NAME
    export CC=$mpicc HDF5_MPI=ON "${hdf5?}"
    build h5py "$@"
)

# PETSc's build cannot quote a path, so it reaches an awkward one through a link.
build_petsc() (
    if [[ $PWD == *[^[:alnum:]/._-]* ]]; then
        folder=$(mktemp -d)
        trap 'rm -r "$folder"' EXIT
        venv_alias=$folder/venv
        ln -s "$PWD/.venv" "$venv_alias"
    fi
    # SLEPc's installation runs patchelf, which is among the build tools in .venv.
    PATH=$PATH:${venv_alias:-$PWD/.venv}/bin build "$@"
)

install_from_source() {
    local mpicc=${MPICC:-mpicc} mpirun=${MPIRUN:-mpirun} python hdf5 lacking providers
    get_build_tools
    mpicc=$(command -v "$mpicc") mpirun=$(command -v "$mpirun")
    if [[ -s $STATE/mpicc && $(recorded mpicc) != "$mpicc" ]]; then
        # More likely a forgotten module than a wish to build everything again.
        [[ $requested == source ]] ||
            die ".venv was built with $(recorded mpicc), but mpicc is now $mpicc." \
                "Load the same modules, or rebuild with: make setup ROUTE=source"
        rebuild=yes
    fi
    [[ ! -s $STATE/python || $(recorded python) == "$python" ]] || rebuild=yes
    prepare_venv source "$python" "$mpirun"
    echo "$mpicc" >$STATE/mpicc
    echo "$python" >$STATE/python

    export MPICC=$mpicc
    export PETSC_CONFIGURE_OPTIONS="$PETSC_DEFAULTS ${PETSC_CONFIGURE_OPTIONS:-}"
    # PETSc runs a make of its own, which must not inherit this one's options.
    unset MAKEFLAGS MFLAGS MAKELEVEL

    stack requirements portable >$STATE/requirements.txt
    step "installing the build tools" pip install --upgrade pip setuptools wheel cython pkgconfig \
        "patchelf; platform_system == 'Linux'"
    step "installing the Python dependencies" \
        pip install --no-compile --prefer-binary -r $STATE/requirements.txt
    step "building mpi4py" build mpi4py
    step "building mpi4py-fft" build mpi4py-fft
    # With isolation h5py would compile an mpi4py of its own, and petsc4py a second PETSc.
    step "building h5py" build_h5py --no-build-isolation
    step "building PETSc, which takes longest" build_petsc petsc
    step "building petsc4py" build_petsc petsc4py --no-build-isolation --no-binary petsc
    step "building SLEPc" build_petsc slepc --no-build-isolation --no-binary petsc
    step "building slepc4py" build_petsc slepc4py --no-build-isolation --no-binary slepc
    step "installing mgsim" pip install --no-compile --prefer-binary -e "$PROJECT"
}

# ---- Choosing between them

up_to_date() {
    [[ -n $route && $(recorded foundation) == "$(foundation "$route")" &&
        $(recorded contents) == "$(contents)" ]] || return 1
    # Naming the source route also asks for the MPI and the Python now in force.
    [[ $requested != source ]] ||
        [[ $(recorded mpicc) == "$(command -v "${MPICC:-mpicc}")" && -z ${PYTHON:-} ]]
}

main() {
    requested=${1:-} obstacle='' remedy='' rebuild=no
    [[ $requested =~ ^(packages|conda|source|)$ ]] ||
        die "ROUTE must be 'packages', 'conda' or 'source', not '$requested'."

    # Two runs at once would undo each other's work. Not every file system has locks.
    exec 9<scripts/setup.sh
    flock 9 2>/dev/null || true

    route=${requested:-$(recorded route)}
    if up_to_date; then
        say ".venv is up to date ($route route)"
        return
    fi

    log=$(mktemp "${TMPDIR:-/tmp}/mgsim-setup.XXXXXX")
    trap 'rm -f "$log"' EXIT
    if [[ $route =~ ^(packages|)$ ]]; then
        install_from_packages
        if [[ -n $obstacle ]]; then
            [[ $requested != packages ]] ||
                die "the package route is closed: $obstacle." \
                    "Build from source with: make setup ROUTE=source" ${remedy:+"Or $remedy"}
            # A cluster's own MPI knows its network, so a loaded module goes before conda's.
            route=source
            if find_conda >/dev/null && [[ -z ${MPICC:-}${LOADEDMODULES:-} ]]; then route=conda; fi
            say "$obstacle, so taking the $route route"
        fi
    fi
    [[ $route != conda ]] || install_from_conda
    [[ $route != source ]] || install_from_source
    finish
}

main "$@"
