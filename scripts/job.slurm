#!/bin/bash
# sbatch [--nodes N --ntasks-per-node M ...] scripts/job.slurm CASE.toml [ARGS...]
#SBATCH --job-name=qopt-mpi
#SBATCH --output=%x-%j.log
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --mem-per-cpu=2G
#SBATCH --time=00:30:00
set -euo pipefail

# Load the modules that the environment was built with here, and activate it or set QOPT_PYTHON.
python=${QOPT_PYTHON:-python3}
# Where the site's MPI is started by srun: QOPT_MPIEXEC="srun --mpi=pmix"
read -ra launcher <<<"${QOPT_MPIEXEC:-mpiexec}"

export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
# Slurm does not always give the number of tasks; the launcher then fills the allocation.
exec "${launcher[@]}" ${SLURM_NTASKS:+-n "$SLURM_NTASKS"} "$python" -m qopt_mpi "${@:-case.toml}"
