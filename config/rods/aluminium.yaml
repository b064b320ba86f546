# The aluminium tube of Mamedov et al. (arXiv 2307.07975), with the paper's parameters.
length_m: 1.92
outer_diameter_m: 0.006
inner_diameter_m: 0.004
density_kg_m3: 2710.0
youngs_modulus_pa: 5.15e+10
viscosity_pa_s: 1.2e+8
