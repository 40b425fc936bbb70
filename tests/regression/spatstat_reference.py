"""spatstat.model 3.2.1's results, in metres, with intercepts as logs of events per km².

The R calls that made each are beside it. Intercepts had log(1e6) added.
"""

# fine <- ppm(bei ~ elev + grad, data = bei.extra, nd = 512); coef(fine); sqrt(diag(vcov(fine)))
BEI_CL = [5.245727, 0.02148123, 5.849893]
BEI_POISSON_SE = [0.3412085, 0.002288543, 0.2558439]

# Kinhom(bei, fitted(fine, dataonly = TRUE), r = 0:125, correction = "translate",
#        renormalise = FALSE)$trans[R + 1]
R = [5, 10, 25, 50, 100]
BEI_K = [524.9665, 1470.466, 5716.688, 16562.1, 47798.42]

# pcfmodel(kppm(bei ~ elev + grad, family, data = bei.extra,
#               statargs = list(correction = "translate")))(R)
# for the families "Thomas", "Cauchy", and "VarGamma" with nu = -0.25
BEI_G = {
    "thomas": [3.29332, 3.212722, 2.722511, 1.704234, 1.019676],
    "cauchy": [3.885962, 3.651045, 2.626077, 1.577858, 1.11159],
    "matern": [4.102212, 3.59873, 2.527673, 1.630201, 1.107245],
}

# thomas <- kppm(bei ~ elev + grad, "Thomas", data = bei.extra), as a variance and a scale
BEI_THOMAS = (2.113861, 54.75966)
BEI_CL_SE = [3.474731, 0.02345583, 2.857805]  # sqrt(diag(vcov(thomas)))

# improve.kppm(thomas, type = "wclik1" or "quasi", dimyx = c(50, 100), vcov = TRUE)
BEI_IMPROVED = {
    "wcl": ([3.937993, 0.0294328, 7.539283], [3.395961, 0.02300634, 2.743515]),
    "ql": ([3.084346, 0.03508615, 7.270242], [2.455681, 0.01702278, 1.101838]),
}

# ppm(unmark(gorillas) ~ elevation + waterdist + vegetation, data = gorillas.extra, nd = 512)
VEGETATION = ["Disturbed", "Colonising", "Grassland", "Primary", "Secondary", "Transition"]
GORILLAS_CL = [
    -1.833622,
    0.002494275,
    0.001172241,
    1.996579,
    -1.109067,
    1.631082,
    0.8768729,
    1.073384,
]
GORILLAS_POISSON_SE = [
    0.453783, 0.0002708747, 0.0005087292, 0.5886334, 0.249261, 0.1229051, 0.2436404, 0.2689241,
]  # fmt: skip
