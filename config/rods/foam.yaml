# The foam cylinder of Mamedov et al. (arXiv 2307.07975), with the paper's parameters.
length_m: 1.90
outer_diameter_m: 0.06
inner_diameter_m: 0.0
density_kg_m3: 105.0
youngs_modulus_pa: 1.8e+6
viscosity_pa_s: 3.5e+5
