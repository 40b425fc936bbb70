"""Semi-parametric multinomial regression (Hessellund, Xu, Guan and Waagepetersen, 2019)."""
