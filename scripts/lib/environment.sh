# shellcheck shell=bash
# Finds or makes the Python environment. Sourced by the scripts, which set ROOT to the checkout.

VENV=$ROOT/.venv
SYSTEM_PYTHON=/usr/bin/python3
# Debian's petsc4py imports only with libpetsc-real-dev, and its slepc4py likewise. Without OpenBLAS,
# numpy and PETSc use the reference BLAS, whose matrix products are many times slower.
SYSTEM_PACKAGES=(python3-petsc4py python3-mpi4py python3-h5py-mpi python3-scipy python3-venv
    openmpi-bin libpetsc-real-dev libopenblas0-pthread python3-slepc4py
    python3-slepc4py-real libslepc-real-dev)
# Gmsh's wheel loads these, even with no display.
GMSH_PACKAGES=(libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1)

say() { printf 'qopt-mpi: %s\n' "$*" >&2; }

# die STATUS MESSAGE
die() {
    say "${@:2}"
    exit "$1"
}

# Runs a command, and shows its output only if it fails.
quietly() {
    local output
    output=$("$@" 2>&1 </dev/null) && return
    printf '%s\n' "$output" | tail -n 30 >&2
    return 1
}

# Installs those of the named Debian packages that are missing.
apt_install() {
    local package absent=() apt=(env DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=600)
    command -v apt-get >/dev/null ||
        die 1 "the automatic set-up needs Debian or Ubuntu; for other systems see docs/install.md"
    for package; do
        [[ $(dpkg-query -W -f '${db:Status-Status} ' "$package" 2>/dev/null) =~ (^| )installed ]] ||
            absent+=("$package")
    done
    ((${#absent[@]})) || return 0
    say "installing with apt: ${absent[*]}"
    if ((EUID != 0)); then
        { command -v sudo >/dev/null && sudo true; } ||
            die 1 "that needs root. Ask for: apt-get install ${absent[*]} (or see docs/install.md)"
        apt=(sudo "${apt[@]}")
    fi
    # One unreachable third-party source fails the update, and need not stop the install.
    "${apt[@]}" update >/dev/null 2>&1 </dev/null || true
    quietly "${apt[@]}" install -y --no-install-recommends "${absent[@]}" ||
        die 1 "apt could not install ${absent[*]}"
}

# missing PYTHON [EXTRA...] prints the requirements that PYTHON lacks.
missing() { "$1" "$ROOT/scripts/lib/missing.py" "${@:2}"; }

# has_all PYTHON [EXTRA...]
has_all() {
    local absent
    absent=$(missing "$@" 2>/dev/null) && [[ -z $absent ]]
}

# Changes when the requirements do, or the system's Python.
fingerprint() {
    { cat "$ROOT/pyproject.toml" "${BASH_SOURCE[0]}" && readlink "$SYSTEM_PYTHON"; } | cksum
}

# Whether .venv was set up, with the named extras, for today's requirements.
venv_is_ready() {
    local extra now
    [[ -x $VENV/bin/python && -e /usr/bin/mpiexec ]] || return 1
    now=$(fingerprint)
    for extra; do
        [[ -f $VENV/ready-$extra && $(<"$VENV/ready-$extra") == "$now" ]] || return 1
    done
}

# Makes .venv over the system's PETSc, or adds the named extras to it.
fill_venv() {
    local python=$VENV/bin/python absent numpy extra
    apt_install "${SYSTEM_PACKAGES[@]}"
    [[ ! " $* " =~ \ (cad|test)\  ]] || apt_install "${GMSH_PACKAGES[@]}"
    "$SYSTEM_PYTHON" -c 'import sys; sys.exit(sys.version_info < (3, 10))' ||
        die 1 "the system's Python is older than 3.10; see docs/install.md"
    "$SYSTEM_PYTHON" -c 'import tomllib' 2>/dev/null || apt_install python3-tomli
    if ! grep -qs 'include-system-site-packages = true' "$VENV/pyvenv.cfg"; then
        [[ ! -e $VENV/pyvenv.cfg ]] ||
            die 1 "$VENV cannot see the system's PETSc: remove it, or set QOPT_PYTHON"
        say "making the virtual environment $VENV"
    fi
    if [[ ! -x $python || ! -e $VENV/bin/pip ]]; then
        quietly "$SYSTEM_PYTHON" -m venv --system-site-packages "$VENV" ||
            die 1 "could not make $VENV"
    fi
    "$python" - "$ROOT" <<'PYTHON'
import os, pathlib, sys, sysconfig
site = pathlib.Path(sysconfig.get_path("purelib"))
(site / "qopt_mpi.pth").write_text(os.path.relpath(sys.argv[1], site) + "\n")
PYTHON
    read -ra absent <<<"$(missing "$python" "$@")"
    if ((${#absent[@]})); then
        say "installing with pip: ${absent[*]}"
        # Naming the system's numpy keeps pip from swapping the one that PETSc was built against.
        numpy=$("$SYSTEM_PYTHON" -I -c 'import numpy; print(numpy.__version__)')
        quietly "$python" -m pip install "numpy==$numpy" "${absent[@]}" ||
            die 1 "pip could not install ${absent[*]}"
    fi
    quietly "$python" -c 'import h5py, mpi4py, petsc4py.lib; petsc4py.lib.ImportPETSc()' ||
        die 1 "PETSc does not import in $VENV. If PETSC_DIR or PYTHONPATH is set, unset it"
    for extra; do fingerprint >"$VENV/ready-$extra"; done
}

# Sets PYTHON to an interpreter that has the requirements and the named extras, setting up .venv
# if there is none. The user's own environment may lack the extras formats and plot.
find_python() {
    local prefix absent extras=(formats plot "$@")
    if [[ -n ${QOPT_PYTHON:-} ]]; then
        PYTHON=$(command -v "$QOPT_PYTHON") || die 1 "QOPT_PYTHON is not a program: $QOPT_PYTHON"
        [[ $PYTHON == /* ]] || PYTHON=$PWD/$PYTHON
        absent=$(missing "$PYTHON" "$@" 2>/dev/null) || absent="Python 3.11, or 3.10 with tomli"
        [[ -z $absent ]] || die 1 "QOPT_PYTHON ($PYTHON) lacks: $absent"
        return
    fi
    for prefix in "${VIRTUAL_ENV:-}" "${CONDA_PREFIX:-}"; do
        PYTHON=$prefix/bin/python
        if [[ -n $prefix && ! $prefix -ef $VENV ]] && has_all "$PYTHON" "$@"; then return; fi
    done
    if ! venv_is_ready "${extras[@]}"; then
        if PYTHON=$(command -v python3) && has_all "$PYTHON" "$@"; then return; fi
        [[ -w $ROOT ]] || die 1 "cannot set up in $ROOT, which is read-only; see docs/install.md"
        (
            # Of two first runs at once, the second waits here and then finds the work done.
            if command -v flock >/dev/null; then flock 9; fi
            venv_is_ready "${extras[@]}" || fill_venv "${extras[@]}" 9<&-
        ) 9<"$ROOT"
    fi
    PYTHON=$VENV/bin/python
}

# Sets and exports each NAME=VALUE that the user has not set.
default() {
    local setting name
    for setting; do
        name=${setting%%=*}
        [[ -n ${!name+set} ]] || export "${setting?}"
    done
}

# Sets MPIEXEC to the launcher that belongs to PYTHON, and LAUNCHER to it with the user's options.
# Exports the settings for a launch. MPI libraries other than Open MPI ignore them, and need none.
prepare_launch() {
    local options=
    if [[ -n ${QOPT_MPIEXEC:-} ]]; then
        MPIEXEC=$QOPT_MPIEXEC
        # The launcher's own path may hold a space.
        command -v "$MPIEXEC" >/dev/null || read -r MPIEXEC options <<<"$QOPT_MPIEXEC"
    elif [[ $PYTHON == "$VENV/bin/python" && -x /usr/bin/mpiexec ]]; then
        MPIEXEC=/usr/bin/mpiexec
    elif [[ -x ${PYTHON%/*}/mpiexec ]]; then
        MPIEXEC=${PYTHON%/*}/mpiexec
    else
        MPIEXEC=mpiexec
    fi
    read -ra LAUNCHER <<<"$options"
    LAUNCHER=("$MPIEXEC" ${LAUNCHER[@]+"${LAUNCHER[@]}"})
    export MPIEXEC PYTHONPATH=$ROOT${PYTHONPATH:+:$PYTHONPATH}
    default OMP_NUM_THREADS=1 OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    # No banner after the program's own message. Open MPI 5.0 prints it all the same.
    default OMPI_MCA_orte_execute_quiet=1 PRTE_MCA_prte_execute_quiet=1
    # With epoll, Open MPI 4's launcher now and then warns of a bad file descriptor as it ends.
    # Open MPI 5, which has no orterun, does not start without epoll.
    [[ $(readlink -f "$(command -v "$MPIEXEC")") != */orterun ]] || default EVENT_NOEPOLL=1
    # A batch system knows the hosts, the network and the cores better.
    [[ -z ${SLURM_JOB_ID:-}${PBS_JOBID:-}${LSB_JOBID:-}${PE_HOSTFILE:-} ]] || return 0
    default OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
    # Every job would otherwise be pinned to the same first cores.
    default OMPI_MCA_hwloc_base_binding_policy=none PRTE_MCA_hwloc_default_binding_policy=none
    [[ -z ${OMPI_MCA_orte_default_hostfile:-}${PRTE_MCA_prte_default_hostfile:-} ]] || return 0
    # One host: probe no network card or display, and start no daemon for a single rank.
    default OMPI_MCA_pml=ob1 OMPI_MCA_btl=self,vader HWLOC_COMPONENTS=-gl,-opencl
    default OMPI_MCA_ess_singleton_isolated=1
}
