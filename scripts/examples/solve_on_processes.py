"""One family solved by several processes, each holding its own members. Start it once for each process:

python -m scripts.examples.solve_on_processes HOST:PORT PROCESSES INDEX
"""

import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxopt_si as si
from scripts.problems import families

MEMBERS = 64

if __name__ == "__main__":
    address, processes, index = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(address, processes, index, coordinator_bind_address=address)
    sharding = NamedSharding(Mesh(np.array(jax.devices()), ("members",)), PartitionSpec("members"))
    own = {name: np.split(array, processes)[index] for name, array in families.lp(MEMBERS, 4, 16).items()}
    family = jax.make_array_from_process_local_data(sharding, own)

    @jax.jit
    def mean_cost(family):
        return si.solve_lp(**family, method="active_set").objective.mean()

    print(f"mean cost {float(mean_cost(family)):.12f}")
