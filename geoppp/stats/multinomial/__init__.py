"""Semi-parametric multinomial regression of the types of events, and its standard errors.

Hessellund, K. B., Xu, G., Guan, Y. and Waagepetersen, R. (2019). Semi-parametric multinomial
logistic regression for multivariate point pattern data. Centre for Stochastic Geometry and Advanced
Bioimaging, Research Report 10. Equation numbers in this package are from that report.

`regression` has the fit, `pcf_ratios` the sums over pairs of events, and `sandwich` the covariance.
"""
