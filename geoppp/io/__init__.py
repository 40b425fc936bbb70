"""Tables, layers and rasters in; the GeoPackage and its QGIS project out."""
