"""The papers that reports cite."""

MULTINOMIAL = (
    "Hessellund, K. B., Xu, G., Guan, Y. and Waagepetersen, R. (2019). Semi-parametric multinomial "
    "logistic regression for multivariate point pattern data. Centre for Stochastic Geometry and "
    "Advanced Bioimaging, Research Report 10."
)
QUASI_LIKELIHOOD = (
    "Guan, Y., Jalilian, A. and Waagepetersen, R. (2015). Quasi-likelihood for spatial point "
    "processes. Journal of the Royal Statistical Society, Series B 77, 677–697. Circulated as: "
    "Optimal estimation of the intensity function of a spatial point process."
)
BLOCK_VARIANCE = (
    "Guan, Y. (undated). Fast block variance estimation procedures for inhomogeneous spatial "
    "point processes. Manuscript, Division of Biostatistics, Yale University."
)
THINNED_BOOTSTRAP = (
    "Guan, Y. and Loh, J. M. (2007). A thinned block bootstrap variance estimation procedure for "
    "inhomogeneous spatial point patterns. Journal of the American Statistical Association 102, "
    "1377–1386."
)
SUBSAMPLING = (
    "Biscio, C. A. N. and Waagepetersen, R. (2018). A general central limit theorem and "
    "subsampling variance estimator for α-mixing point processes. Centre for Stochastic Geometry "
    "and Advanced Bioimaging, Research Report 5."
)
LOCAL_BOOTSTRAP = (
    "Garner, W. and Politis, D. N. (2016). Local block bootstrap for inhomogeneous Poisson marked "
    "point processes. Manuscript, University of California at San Diego. Published in 2018, in "
    "Bernoulli 24, 592–615."
)
KERNEL_DENSITY = (
    "Diggle, P. J. (1985). A kernel method for smoothing point process data. Applied Statistics "
    "34, 138–147."
)
RELATIVE_RISK = (
    "Kelsall, J. E. and Diggle, P. J. (1995). Non-parametric estimation of spatial variation in "
    "relative risk. Statistics in Medicine 14, 2335–2342."
)
GLOBAL_ENVELOPE = (
    "Myllymäki, M., Mrkvička, T., Grabarnik, P., Seijo, H. and Hahn, U. (2017). Global envelope "
    "tests for spatial processes. Journal of the Royal Statistical Society, Series B 79, 381–404."
)
VARIANCE_UPDATE = (
    "Wood, S. N. and Fasiolo, M. (2017). A generalized Fellner-Schall method for smoothing "
    "parameter optimization with application to Tweedie location, scale and shape models. "
    "Biometrics 73, 1071–1081."
)
HEAT_KERNEL = (
    "McSwiggan, G., Baddeley, A. and Nair, G. (2017). Kernel density estimation on a linear "
    "network. Scandinavian Journal of Statistics 44, 324–345."
)
CONCENTRATION = (
    "Weisburd, D. (2015). The law of crime concentration and the criminology of place. "
    "Criminology 53, 133–157."
)
SPATIAL_SCAN = (
    "Kulldorff, M. (1997). A spatial scan statistic. Communications in Statistics: Theory and "
    "Methods 26, 1481–1496."
)
