"""`prb-net sim`: the simulated lab's nodes."""
