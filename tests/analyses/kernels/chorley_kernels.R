# Prints spatstat's kernel maps of the chorley data, in metres and events per square kilometre.
#   Rscript chorley_kernels.R > chorley_kernels.csv
# Made with spatstat.explore 3.0.6.
suppressMessages(library(spatstat))

cases <- rescale(chorley, 1 / 1000)
pixels <- function(sigma) {
  density <- density(unmark(cases), sigma = sigma, eps = 25)
  probability <- relrisk(cases, sigma = sigma, eps = 25, case = "larynx")
  odds <- relrisk(cases, sigma = sigma, eps = 25, case = "larynx", relative = TRUE, control = "lung")
  at <- gridcentres(Frame(cases), 20, 20)
  at <- as.ppp(at, W = Frame(cases))[Window(cases)]
  at <- nearest.raster.point(at$x, at$y, as.mask(density), indices = FALSE)
  data.frame(bandwidth = sigma, x = round(at$x, 1), y = round(at$y, 1),
             intensity = signif(1e6 * lookup.im(density, at$x, at$y, naok = TRUE), 5),
             probability = signif(lookup.im(probability, at$x, at$y, naok = TRUE), 5),
             odds = signif(lookup.im(odds, at$x, at$y, naok = TRUE), 5))
}
write.csv(na.omit(rbind(pixels(750), pixels(1500))), row.names = FALSE)
