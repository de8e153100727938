"""From an energy's derivatives by the Hamiltonian to its forces, stress and density matrix."""
