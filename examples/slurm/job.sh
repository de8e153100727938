#!/bin/bash
#SBATCH --job-name=qmc-pimd
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00

# One i-PI server, and on each node one client whose MPI ranks share the walkers of its beads.
# Submit with `sbatch job.sh` from this folder, and again to continue the run.
set -euo pipefail

host=${IPI_HOST:-$(hostname)}
port=${IPI_PORT:-$((20000 + SLURM_JOB_ID % 10000))}

# i-PI writes RESTART when it stops in good order. After a crash its checkpoint is newer.
start=input.xml
for saved in pimd.checkpoint RESTART; do
    if [[ -f $saved && ($start == input.xml || ! $start -nt $saved) ]]; then start=$saved; fi
done
# i-PI leaves settings that have their default out of its restart files, so put ours in afresh.
sed -E -e 's#<(address|port)>[^<]*</(address|port)>##g' \
    -e "s#<ffsocket[^>]*>#&<address>$host</address><port>$port</port>#" "$start" > current.xml

i-pi current.xml >> ipi.log 2>&1 &
server=$!
trap 'kill "$server" 2> /dev/null || true' EXIT

clients=()
for ((node = 0; node < SLURM_JOB_NUM_NODES; node++)); do
    srun --exact --nodes=1 --ntasks="$SLURM_NTASKS_PER_NODE" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
        qmcforce ipi h8.xyz --host "$host" --port "$port" --output "beads-$node.h5" --resume \
        --threads "$SLURM_CPUS_PER_TASK" --twist 0.25 0.25 0.25 --target-force-error 0.2 \
        --temperature 1000 --timestep 0.25 --beads 16 --tau 25 2>> "client-$node.log" &
    clients+=($!)
done

# i-PI gives the beads of a lost client to the others, so the job fails only if all do.
status=1
for client in "${clients[@]}"; do
    if wait "$client"; then status=0; fi
done
if ((status != 0)); then kill "$server" 2> /dev/null || true; fi
wait "$server"
exit "$status"
