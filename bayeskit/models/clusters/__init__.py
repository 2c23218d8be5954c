"""Star clusters: ages and masses from photometry and a table of isochrones."""
