"""Windows, streets, covariates and supports: where events are, and where they could be."""
