# A PVC pipe of 197 g, which the simulated lab holds by default.
length_m: 1.6
outer_diameter_m: 0.016
inner_diameter_m: 0.012
density_kg_m3: 1400.0
youngs_modulus_pa: 3.0e+9
viscosity_pa_s: 1.2e+7
