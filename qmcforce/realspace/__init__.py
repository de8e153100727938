"""The methods whose walkers are the electrons' positions: VMC, LRDMC and DMC."""
